package congestion

import (
	"math"
	"time"

	"pepd/internal/engine/units"
)

// A buffer that is smaller than a link's pauses overflows under any window that fills the link. That costs Delay
// nothing, but holds a sender beside it that goes by loss to a few segments. So beside cross traffic it answers overflows too.

const (
	// lossEvent stands for such a sender's round trip, in which it answers once.
	lossEvent = 100 * time.Millisecond
	// An overflow loses at least overflowPackets in a round, where an AQM drops one.
	overflowPackets = 2
	// Cross traffic of under headerShare of our rate may be only the headers that the interface counts and we do not.
	headerShare = 1.0 / 32
)

// A ceiling bounds the window after an overflow. It follows CUBIC's curve (RFC 9438 §4.2), which does not go by the round trip.
type ceiling struct {
	peak   units.Bytes // the window at the last overflow, or 0
	at     units.Instant
	window units.Bytes // or 0
}

func (c *ceiling) curve(now units.Instant, mss units.Bytes) units.Bytes {
	t := now.Sub(c.at).Seconds() - math.Cbrt(float64(c.peak)/float64(mss)*(1-cubicBeta)/cubicC)
	return c.peak + mss.Scale(min(cubicC*t*t*t, float64(maxWindow/mss)))
}

// moveCeiling is for the end of a round. A host's flows have one window, so that always leaves them as much as the others send.
func (d *Delay) moveCeiling(now units.Instant) {
	c := &d.ceiling
	overflow := d.last.congested && d.last.packets.lost >= overflowPackets
	if overflow && d.cross.rate > d.rate.Scale(headerShare) && (c.peak == 0 || now.Sub(c.at) >= lossEvent) {
		c.peak, c.at = d.Window(), now
	}
	if c.peak == 0 || d.cross.competing {
		*c = ceiling{}
		return
	}
	c.window = max(c.curve(now, d.mss), d.cross.match().Over(d.idleRTT()+d.reverse.delay), minSegments*d.mss)
}
