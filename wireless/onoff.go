package wireless

import (
	"time"

	"pepd/internal/engine/units"
)

// A video player fetches a segment and pauses. While such on-off traffic has a link to itself, nobody waits behind its
// queue, and that soon ends. So it may have as long a one as keeps the link busy.

const (
	// offTime without a packet of a split flow ends an on period.
	offTime = 500 * time.Millisecond
	// backgroundRate is what a link may send in an off period and still count as unused. The thinnest call has three times that.
	backgroundRate = 8 * units.Kbit
	// A period may be onGrowth times as large as the one before. Others' traffic shows only
	// between two, so maxOnTime is the longest that a call which has just begun goes unnoticed.
	onGrowth, maxOnTime = 2, 8 * time.Second
)

// onOff follows the periods in which a link carries split flows.
type onOff struct {
	activeAt units.Instant
	others   units.Bytes // that the link has sent since then

	bytes, before units.Bytes // of data, in this period and in the last that had any
	aloneUntil    units.Instant
}

// begin starts a period. One that goes on with a transfer has followed a stall, and no pause.
func (o *onOff) begin(now units.Instant, goesOn bool) {
	if o.bytes > 0 {
		o.before, o.bytes = o.bytes, 0
	}
	if o.aloneUntil = 0; !goesOn && o.others <= backgroundRate.Over(now.Sub(o.activeAt)) {
		o.aloneUntil = now.Add(maxOnTime)
	}
}

// alone reports whether on-off traffic has the link to itself.
func (o *onOff) alone(now units.Instant) bool {
	return now < o.aloneUntil && o.bytes < onGrowth*o.before
}

// carried notes a packet with n bytes of data, to the host or from it.
func (g *Leg) carried(now units.Instant, n units.Bytes) {
	l := g.peer.station.link
	o := &l.onOff
	if now.Sub(o.activeAt) >= offTime {
		l.observe(now, g.owner)
		o.begin(now, n >= g.conn.SegmentSize() || g.conn.Flight().Len() > n)
	}
	o.activeAt, o.others, o.bytes = now, 0, o.bytes+n
}
