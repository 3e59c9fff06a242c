package tcp

import "time"

// The ACKs that end a stall each have all of it in their round trip. They would teach the timer to wait as long again, or
// longer, just when a loss is likeliest. Where a needless timeout costs only a byte, the timer has a limit instead.

const (
	// The limit is leastRTOLimit, doubled until it covers limitRoundTrips.
	leastRTOLimit, limitRoundTrips = time.Second, 3
)

// An rtoLimit bounds the timer before its back-off. Long round trips do not raise it, but a silence that has outlasted it does.
type rtoLimit struct {
	on        bool
	doublings uint8
}

func (l rtoLimit) get() time.Duration {
	if !l.on {
		return maxRTO
	}
	return leastRTOLimit << l.doublings
}

func (l *rtoLimit) raise() {
	if l.get() < maxRTO {
		l.doublings++
	}
}

// sample lowers the limit to what a round trip calls for. The first one sets it.
func (l *rtoLimit) sample(rtt time.Duration, first bool) {
	fitting := rtoLimit{on: l.on}
	for fitting.get() < min(limitRoundTrips*rtt, maxRTO) {
		fitting.raise()
	}
	if first || fitting.doublings < l.doublings {
		*l = fitting
	}
}
