package tcp

import (
	"time"

	"pepd/internal/engine/units"
)

const (
	initialRTO = time.Second      // RFC 6298 §2.1
	maxRTO     = 60 * time.Second // RFC 6298 §2.5
	// peerAckDelay is how long a peer may sit on an ACK (RFC 8985 §7.2).
	peerAckDelay = 200 * time.Millisecond
	// minRTTWindow is how long a lowest sample is kept, in case the route changes.
	minRTTWindow = 60 * time.Second
)

// rttEstimator is the retransmission timer's arithmetic (RFC 6298).
type rttEstimator struct {
	smoothed, variation time.Duration
	lowest              time.Duration
	lowestAt            units.Instant
	minRTO              time.Duration
	guess               time.Duration // stands in until the first sample

	// As they were at the last timeout, which came after transmission savedAt.
	savedSmoothed, savedVariation time.Duration
	savedAt                       order
	adapting                      bool

	limit rtoLimit
}

func (r *rttEstimator) save(last order) {
	const clockTick = time.Millisecond // G of RFC 4015 §3.1
	r.savedSmoothed, r.savedVariation, r.savedAt, r.adapting = r.smoothed+2*clockTick, r.variation, last, false
}

// sample takes the round trip of transmission sent.
func (r *rttEstimator) sample(now units.Instant, rtt time.Duration, sent order) {
	r.limit.sample(rtt, r.smoothed == 0)
	switch {
	case r.adapting && sent.after(r.savedAt):
		r.smoothed, r.variation, r.adapting = max(r.savedSmoothed, rtt), max(r.savedVariation, rtt/2), false
	case r.smoothed == 0:
		r.smoothed, r.variation = rtt, rtt/2
	default:
		r.variation += ((r.smoothed - rtt).Abs() - r.variation) / 4
		r.smoothed += (rtt - r.smoothed) / 8
	}
	if r.lowest == 0 || rtt <= r.lowest || now.Sub(r.lowestAt) > minRTTWindow {
		r.lowest, r.lowestAt = rtt, now
	}
}

// rto returns the timeout after the given number of doublings. With a sample
// from every ACK the variation tends to nothing, so the clock granularity of
// §2.3 is set wide enough to cover a delayed ACK.
func (r *rttEstimator) rto(backoff int) time.Duration {
	rto := initialRTO
	if r.guess > 0 {
		rto = 3*r.guess + peerAckDelay
	}
	if r.smoothed > 0 {
		rto = min(r.estimate(), r.limit.get())
	}
	return min(min(max(rto, r.minRTO), maxRTO)<<min(backoff, maxBackoff), maxRTO)
}

func (r *rttEstimator) estimate() time.Duration {
	return r.smoothed + max(r.granularity(), 4*r.variation)
}

// limited reports whether the timer is shorter than RFC 6298 would have it.
func (r *rttEstimator) limited() bool { return r.limit.on && r.estimate() > r.limit.get() }

func (r *rttEstimator) granularity() time.Duration { return min(r.minRTO, peerAckDelay) }
