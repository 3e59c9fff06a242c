package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

const (
	// latenessMemory is how long the longest wait behind later packets is kept in mind, and latenessMargin what is allowed for.
	latenessMemory, latenessMargin = 10 * time.Second, 1.25
	// maxGrowth is a segment's time on the slowest of links. More was a stall.
	maxGrowth = 500 * time.Millisecond
)

// An Order is the order in which a shared path delivers its flows' packets.
type Order struct {
	// The last-sent packet that has arrived, its round trip, and by how much that was longer than the one before.
	sentAt      units.Instant
	rtt, growth time.Duration
	lateness    recentMax
	hastyAt     units.Instant
	// leftAt is when the last delivery's data last left. After a retransmission it tells no round trip.
	leftAt units.Instant
}

// Order returns nil unless the path is of the kind that flows share.
func (p *Path) Order() *Order {
	if d, ok := p.ctrl.(*Delay); ok {
		return &d.order
	}
	return nil
}

// Arrived takes a packet's round trip. There must be no doubt as to which transmission has arrived.
func (o *Order) Arrived(now units.Instant, rtt time.Duration) {
	sentAt := now.Add(-rtt)
	if sentAt < o.sentAt {
		o.late(now, rtt-o.rtt)
		return
	}
	o.sentAt, o.rtt, o.growth = sentAt, rtt, min(max(0, rtt-o.rtt), maxGrowth)
	o.lateness.advance(now, latenessMemory)
}

// servedAt returns when a path that has last delivered at heardAt was seen to serve what may be ahead of a packet.
func (o *Order) servedAt(sentAt, heardAt units.Instant) units.Instant {
	if o.leftAt > sentAt {
		return o.sentAt.Add(o.rtt)
	}
	return heardAt
}

func (o *Order) late(now units.Instant, by time.Duration) {
	o.lateness.add(now, min(by, latenessMemory), latenessMemory)
}

// Patience returns how much longer than a later packet one may take: in a queue for each flow, or for a delayed ACK.
func (o *Order) Patience() time.Duration { return scale(o.lateness.get(), latenessMargin) }

// Hasty says that a packet has arrived although it was waited for so long. That doubles Patience, once in a round trip.
func (o *Order) Hasty(now units.Instant, waited time.Duration) {
	if now.Sub(o.hastyAt) >= o.rtt {
		o.hastyAt = now
		o.late(now, scale(waited, 2/latenessMargin))
	}
}

// RTT returns the round trip of the last-sent packet that has arrived, or 0.
func (o *Order) RTT() time.Duration { return o.rtt }

// Overtaken reports whether that packet left after sentAt.
func (o *Order) Overtaken(sentAt units.Instant) bool { return o.sentAt > sentAt }

// queuedRTT returns the least round trip of a packet that has not been overtaken. Behind a burst on a slow link, each ACK
// takes a packet's time longer than the last, and a host may wait for two.
func (o *Order) queuedRTT(sentAt, heardAt units.Instant) time.Duration {
	if o.Overtaken(sentAt) {
		return 0
	}
	return o.servedAt(sentAt, heardAt).Add(2 * o.growth).Sub(sentAt)
}
