package splitter

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// safeTTL is enough to reach any host. A packet with less may be meant to expire.
const safeTTL = 32

// doubtful reports whether the far host might never get, or might refuse, a segment
// that our own TCP would take. Tools that mislead a censor send such decoys.
func (g *leg) doubtful(p *packet.Packet) bool {
	odd := p.TTL < g.leastTTL || p.Options.Has(packet.OptOther) || p.IPOptions && p.Request.Function == 0 ||
		len(p.Payload) > 1 && g.conn.Terms().Timestamps && !p.Options.Has(packet.OptTimestamps)
	return odd && !p.Flags.Any(packet.SYN) && g.conn.Acceptable(&p.Segment)
}

// handBackAtOnce hands the flow back, and reports whether that could be done at once.
func (f *flow) handBackAtOnce(now units.Instant) bool {
	if f.handBack(now); f.holding() || f.state == resetting || now < f.stayUntil {
		return false
	}
	f.leave(now)
	return true
}

// ownPacket takes a packet that the router itself has made for a claimed flow: a
// firewall's reset, or the work of another program that edits flows.
func (s *Splitter) ownPacket(now units.Instant, p *packet.Packet) {
	if h := s.watched[p.Tuple]; h != nil {
		h.flow.release()
	}
	if g := s.legOf(p.Tuple); g != nil {
		g.flow.rejoin(now)
		g.flow.handBackAtOnce(now)
	}
}
