package wireless

import (
	"net/netip"
	"time"

	"pepd/internal/engine/units"
)

// A receiver that acknowledges data before it has arrived makes its path look empty and
// fast, and so takes the link from everybody else. While a link is shared, a bulk flow now and
// then leaves out a segment, which an honest receiver reports as lost and any other
// acknowledges ("Misbehaving TCP Receivers Can Cause Internet-Wide Congestion Collapse").

const (
	// A peer is checked after one to three times checkSegments and checkTime, whichever is longer.
	checkSegments, checkTime = 1000, time.Second
	// One that has failed is checked after a few segments, for suspectTime.
	suspectSegments, suspectTime = 8, 10 * time.Minute
)

// An ackCheck is how far a peer is from its next check.
type ackCheck struct {
	left   units.Bytes
	at     units.Instant
	spread float64 // from 1 to 3; 0 until the peer has sent on a shared link
}

// sharing follows whether several peers have bulk data for a link.
type sharing struct {
	last     *peer
	lastAt   units.Instant
	until    units.Instant
	suspects map[netip.Addr]units.Instant // until when
}

// checkDue counts n bytes toward the peer's next check, and reports whether it is time for that.
func (g *Leg) checkDue(now units.Instant, n units.Bytes) bool {
	p, l, mss := g.peer, g.peer.station.link, g.conn.SegmentSize()
	s, c := &l.sharing, &p.check
	if s.last != p && now.Sub(s.lastAt) < checkTime && s.last != nil || l.outbound.rate > l.outbound.total/8 {
		s.until = now.Add(checkTime)
	}
	s.last, s.lastAt = p, now
	suspect := now < s.suspects[p.addr]
	if now >= s.until && !suspect {
		return false
	}
	if c.spread == 0 {
		// No receiver knows our clock to the nanosecond.
		const prime = 1009
		c.spread = 1 + 2*float64(now%prime)/prime
		c.left, c.at = mss.Scale(checkSegments*c.spread), now.Add(time.Duration(float64(checkTime)*c.spread))
		if suspect {
			c.left, c.at = mss.Scale(suspectSegments*c.spread), now
		}
	}
	c.left -= n
	return c.left <= 0 && now >= c.at
}

// skip leaves out the next of n bytes if it is time for a check, and reports whether it has.
func (g *Leg) skip(now units.Instant, n units.Bytes) bool {
	l, around := g.peer.station.link, busySegments
	if now < l.sharing.suspects[g.peer.addr] {
		around = 0 // it takes data as fast as that comes, so it may never have a backlog
	}
	if g.conn.Unsent() < units.Bytes(around)*g.conn.SegmentSize() || !g.checkDue(now, n) || !g.conn.Skip(now, around, &l.out) {
		return false
	}
	g.peer.check = ackCheck{}
	return true
}

// failCheck forgets all that was measured of a peer that has acknowledged what was left out.
func (g *Leg) failCheck(now units.Instant) {
	p, st := g.peer, g.peer.station
	s := &st.link.sharing
	if s.suspects == nil || len(s.suspects) >= maxPeers {
		s.suspects = map[netip.Addr]units.Instant{}
	}
	s.suspects[p.addr], p.check = now.Add(suspectTime), ackCheck{}
	st.link.optimisticACKs++
	if st.peers[p.addr] == p {
		delete(st.peers, p.addr)
	}
	delete(st.link.stationHistory, st.hop)
	st.rate, st.guess, st.nearest = 0, 0, nil
	st.shared.Release()
	st.link.shared.Release()
}
