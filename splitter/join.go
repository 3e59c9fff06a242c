package splitter

import (
	"slices"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// Logged packets need no verdict, so they can wait for the end of their batch. Segments that follow each other and
// differ in nothing else are joined meanwhile, as a driver's receive offload would have, and the TCP takes them as one.

// maxJoins is how many hosts' segments are being joined at once.
const maxJoins = 8

// A join is the segments that a host has sent in a row.
type join struct {
	from   *leg
	packet packet.Packet
	route  datapath.Route
	buffer []byte // the pool's, with their data
}

// joinable reports whether p is plain data, and long enough for its class to be that of any longer.
func joinable(p *packet.Packet) bool {
	return sizeKind(units.Bytes(len(p.Payload))) == len(classSizes) && p.Flags&^packet.PSH == packet.ACK && !p.IPOptions
}

func (j *join) continuedBy(p *packet.Packet, route datapath.Route) bool {
	first, ip, header := &j.packet, p.IP, p.Header
	ip.ID, header.Seq, header.Flags = first.ID, first.Seq, first.Flags
	return p.Seq == first.End() && header == first.Header && ip == first.IP && route == j.route &&
		len(first.Payload)+len(p.Payload) <= packet.MaxPayload
}

// join takes a logged packet from the leg's host, or reports false if it is to be input by itself.
func (s *Splitter) join(now units.Instant, from *leg, p *packet.Packet, route datapath.Route) bool {
	for i := range s.joins {
		j := &s.joins[i]
		if j.from != from {
			continue
		}
		if joinable(p) && j.continuedBy(p, route) {
			j.packet.Payload = append(j.packet.Payload, p.Payload...)
			s.totals.PacketsJoined++
			return true
		}
		s.endJoin(now, i)
		break
	}
	// Around a gap each segment draws an ACK of its own.
	starts := joinable(p) && p.Seq == from.in.End() && from.in.Early().Empty()
	if starts && len(s.joins) == maxJoins {
		s.endJoin(now, 0)
	}
	if gone := from.flow.state == ended; gone || !starts {
		return gone
	}
	buffer := s.pool.Lend()
	if buffer == nil {
		return false
	}
	from.flow.touch()
	segment := packet.Segment{Header: p.Header, Payload: append(buffer[:0], p.Payload...)}
	s.joins = append(s.joins, join{from, packet.Packet{IP: p.IP, Segment: segment}, route, buffer})
	return true
}

func (s *Splitter) endJoin(now units.Instant, i int) {
	j := &s.joins[i]
	if j.from.flow.state != ended {
		j.from.input(now, &j.packet, &datapath.Arrival{Route: j.route, Logged: true})
	}
	s.pool.Return(j.buffer)
	s.joins = slices.Delete(s.joins, i, i+1)
}

func (s *Splitter) endJoins(now units.Instant) {
	for len(s.joins) > 0 {
		s.endJoin(now, 0)
	}
}
