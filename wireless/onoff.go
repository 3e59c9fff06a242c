package wireless

import (
	"time"

	"pepd/internal/engine/container"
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

	// Halfway into a pause our own packets have left, and all that the interface sends from then on is others'.
	timer      container.Timer
	toRead     Interface // nil unless the timer is set
	quietAt    units.Instant
	quietCount units.Bytes

	bytes, before units.Bytes // of data, in this period and in the last that had any
	aloneUntil    units.Instant
}

// A pauseReader is a Link as the container.Waker that takes that reading.
type pauseReader Link

func (l *pauseReader) Wake(now units.Instant) {
	o := &l.onOff
	if due := o.activeAt.Add(offTime / 2); now < due {
		l.timers.Set(&o.timer, l, due)
		return
	}
	o.quietAt, o.quietCount, o.toRead = now, o.toRead.BytesSent(), nil
}

// unused reports whether the link has been, in the pause that ends now. A long one is no excuse for a recent call.
func (o *onOff) unused(now units.Instant, i Interface) bool {
	if o.quietAt <= o.activeAt {
		return false
	}
	others := i.BytesSent() - o.quietCount
	return others >= 0 && others <= backgroundRate.Over(min(now.Sub(o.quietAt), maxOnTime))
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
		if o.bytes > 0 {
			o.before, o.bytes = o.bytes, 0
		}
		if o.aloneUntil = 0; !g.followsStall(n) && o.unused(now, g.owner) {
			o.aloneUntil = now.Add(maxOnTime)
		}
	}
	if o.activeAt, o.bytes = now, o.bytes+n; o.toRead == nil {
		o.toRead = g.owner
		l.timers.Set(&o.timer, (*pauseReader)(l), now.Add(offTime/2))
	}
}

// followsStall reports whether a transfer goes on with a packet of n bytes of data, or beside it.
func (g *Leg) followsStall(n units.Bytes) bool {
	busy := g.peer.station.shared.busy
	return n >= g.conn.SegmentSize() || g.conn.Flight().Len() > n || busy != nil && busy.path.InFlight() > n
}
