package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// A silence is the last long gap in what comes in by a long path. A stall may be shorter than a round trip there, and most
// round trips may have one. If that passed for a queue, each would shrink the window, and none would let it grow back.
//
// Only one is left out of a round trip. A link that always delivers in bursts has many behind a queue.
type silence struct{ from, until units.Instant }

// observe takes an arrival that the link's filter has yet to hear of.
func (s *silence) observe(now units.Instant, link *rateFilter, minRTT time.Duration) {
	const least, segments = 100 * time.Millisecond, 8
	if minRTT > least && now.Sub(link.heardAt) > max(least, link.rate.TimeFor(segments*link.mss)) {
		*s = silence{link.heardAt, now}
	}
}

// since returns how much of it came after a moment.
func (s *silence) since(at units.Instant) time.Duration { return max(0, s.until.Sub(max(s.from, at))) }
