package bundler

import (
	"math"
	"time"

	"pepd/internal/engine/units"
)

// The constants of RFC 4828 §3.
const (
	nominalSegment = 1460
	headerSize     = 40
	minInterval    = 10 * time.Millisecond
)

// intervalWeights are those of RFC 5348 §5.4.
var intervalWeights = [...]float64{1, 1, 1, 1, 0.8, 0.6, 0.4, 0.2}

// tfrc is the small-packet variant of TCP-friendly rate control (RFC 4828), run
// wholly at the sender. It allows a flow, with its copies and headers, the bytes
// per second that a TCP with full segments would get at the same loss.
type tfrc struct {
	closed  [len(intervalWeights)]float64 // loss intervals in packets, newest first
	nClosed int

	// The open interval.
	packets, lost float64
	openedAt      units.Instant

	// The most that one round trip has carried, and the one in hand.
	mostPerRTT, perRTT units.Bytes
	roundAt            units.Instant

	lossEventRate float64
	sendAt        units.Instant
}

// observe takes in delivered and lost packets (RFC 5348 §5.2, §5.3).
func (t *tfrc) observe(now units.Instant, packets, lost float64, rtt time.Duration) {
	t.packets += packets
	if first := t.nClosed == 0; lost > 0 && (first || now.Sub(t.openedAt) > rtt) {
		length := t.packets
		if first {
			length = max(length, t.firstInterval())
		} else if now.Sub(t.openedAt) <= 2*rtt {
			length /= t.lost // a short interval counts its losses, not one event
		}
		copy(t.closed[1:], t.closed[:])
		t.closed[0], t.nClosed = max(1, length), min(t.nClosed+1, len(t.closed))
		t.packets, t.lost, t.openedAt = 0, 0, now
	}
	t.lost += max(0, lost)
	if t.nClosed == 0 {
		return
	}

	var weights, without, with float64
	for i, w := range intervalWeights[:t.nClosed] {
		weights += w
		without += w * t.closed[i]
		if i == 0 {
			with += w * t.packets
		} else {
			with += w * t.closed[i-1]
		}
	}
	if now.Sub(t.openedAt) > 2*rtt {
		without = max(without, with)
	}
	t.lossEventRate = weights / without
}

// firstInterval returns the loss interval at which the equation allows the highest rate so
// far, or half a segment in a round trip (RFC 5348 §6.3.1).
func (t *tfrc) firstInterval() float64 {
	const precision = 1.02
	length := 1.0
	for allowed(1/length) < max(t.mostPerRTT, nominalSegment/2) {
		length *= precision
	}
	return length
}

// allowed is the throughput equation of RFC 5348 §3.1 for one round trip, with b = 1 and t_RTO = 4R.
func allowed(p float64) units.Bytes {
	return units.Bytes(nominalSegment / (math.Sqrt(2*p/3) + 12*math.Sqrt(3*p/8)*p*(1+32*p*p)))
}

// rate is at least a segment in each t_RTO. Below that the equation stands for a timer's back-off, which
// the connection makes by itself, and ends at the first delivery.
func (t *tfrc) rate(rtt time.Duration) units.Rate {
	if t.lossEventRate == 0 {
		return 0 // no limit
	}
	return max(allowed(t.lossEventRate), nominalSegment/4).Per(rtt)
}

// sent spaces the next packet from one that had n bytes of data.
func (t *tfrc) sent(now units.Instant, n units.Bytes, rtt time.Duration) {
	t.sendAt = now.Add(max(minInterval, t.rate(rtt).TimeFor(n+headerSize)))
	if now.Sub(t.roundAt) >= rtt {
		t.roundAt, t.perRTT = now, 0
	}
	t.perRTT += n + headerSize
	t.mostPerRTT = max(t.mostPerRTT, t.perRTT)
}
