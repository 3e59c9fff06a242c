package congestion

import (
	"cmp"
	"time"

	"pepd/internal/engine/units"
)

// nextHopLinger is how long a NextHop stays in charge after it was last needed.
const nextHopLinger = 2 * time.Second

// A NextHop keeps one window for the sum of several Paths that begin with the same link. Left to
// themselves they would each keep a queue there, and take the others' for part of the path.
//
// It runs a Delay of its own on their deliveries. As their round trips differ, it takes from each sample only
// the time spent in queues, and adds that to one fixed round trip. What a Path has in flight
// counts for as much as would give its rate in that round trip. Each Path keeps its own window too.
type NextHop struct {
	delay *Delay // nil while at most one Path is busy
	until units.Instant
	base  time.Duration

	flight units.Bytes
	sendAt units.Instant

	// The round in hand.
	start     units.Instant
	delivered units.Bytes
	rtt       time.Duration // the latest
	holding   bool          // a sender has been held back
	limited   bool          // in the last round none was, and there was no queue
}

// Engage says that several Paths are busy. Together they have flight bytes
// outstanding, over a round trip of up to rtt.
func (h *NextHop) Engage(now units.Instant, mss, flight units.Bytes, rtt, target time.Duration) {
	if h.delay == nil {
		rtt = max(rtt, shortestRound)
		start := Start{MSS: mss, RTT: rtt, DelayTarget: target, Window: max(10, int(flight/mss))}
		*h = NextHop{delay: NewDelay(now, start), base: rtt, flight: h.flight, start: now, rtt: rtt}
	}
	h.until = now.Add(nextHopLinger)
}

// SetCrossTraffic is like Delay's.
func (h *NextHop) SetCrossTraffic(rate CrossRates) {
	if h.delay != nil {
		h.delay.SetCrossTraffic(rate)
	}
}

// Backlog is like Delay's.
func (h *NextHop) Backlog(now units.Instant, answer units.Bytes) {
	if h.delay != nil {
		h.delay.Backlog(now, answer)
	}
}

// Release makes it forget the link.
func (h *NextHop) Release() { h.delay = nil }

// Engaged reports whether several Paths have lately been busy.
func (h *NextHop) Engaged() bool { return h.delay != nil }

// limits reports whether the link has been found full. Until then the Paths search for it by themselves: one
// search for them all would begin with a single flow's window, whatever they know of the link.
func (h *NextHop) limits() bool { return h.delay != nil && h.delay.measured }

// Allowance is like a Path's.
func (h *NextHop) Allowance(now units.Instant) (n units.Bytes, retry units.Instant) {
	if now >= h.until {
		h.delay = nil
	}
	if !h.limits() {
		return maxWindow, now
	}
	mss := h.delay.mss
	room := h.delay.Window() + mss - h.flight // each of two hosts may be delaying an ACK
	switch {
	case room < mss && h.flight > 0:
		h.holding = true
		return 0, now.Add(h.base) // a flow that ends makes room without an ACK
	case now < h.sendAt:
		h.holding = true
		return 0, h.sendAt
	}
	return max(room, mss), now
}

// Sent records that n bytes left. The Paths' own paces do, except beside cross traffic or into a policer.
func (h *NextHop) Sent(now units.Instant, n units.Bytes) {
	if h.limits() && (h.delay.cross.competing || h.delay.policer.rate > 0) {
		rate, _ := h.delay.Pacing()
		h.sendAt = max(h.sendAt, now.Add(-pacingSlack)).Add(min(rate.TimeFor(n), longestGap))
	}
}

// weigh returns what a Path's bytes in flight count for.
func (h *NextHop) weigh(inFlight units.Bytes, minRTT time.Duration) units.Bytes {
	if h.delay == nil {
		return 0
	}
	queue := h.delay.reverse.delay + max(0, h.delay.last.meanRTT()-h.base)
	return inFlight.Scale(float64(h.base+queue) / float64(max(cmp.Or(minRTT, h.base), shortestRound)+queue))
}

func (h *NextHop) onAck(from *Ack, minRTT time.Duration) {
	if h.delay == nil {
		return
	}
	a := Ack{
		Now: from.Now, Delivered: from.Delivered, Packets: from.Packets, Lost: from.Lost, InFlight: h.flight,
		Reverse: from.Reverse, Stamped: from.Stamped, Prompt: from.Prompt, RateSince: h.start,
	}
	if from.RTT > 0 {
		a.RTT = h.base + max(from.Reverse, from.RTT-cmp.Or(minRTT, from.RTT))
		h.rtt = a.RTT - a.Reverse
	}
	h.delivered += a.Delivered
	if elapsed := a.Now.Sub(h.start); elapsed >= h.rtt {
		a.NewRound, a.Rate, a.AckRate = true, h.delivered.Per(elapsed), h.delivered.Per(elapsed)
		h.limited = !h.holding && !h.delay.queued(h.rtt)
		h.start, h.delivered, h.holding = a.Now, 0, false
	}
	a.AppLimited = h.limited
	h.delay.OnAck(&a)
}
