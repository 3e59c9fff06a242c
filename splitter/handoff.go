package splitter

import (
	"fmt"
	"net/netip"
	"time"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
)

const (
	// reserveTime bounds, at the present rate, what is held against a move to a
	// faster link. It is also about how long that makes a hand-back take.
	reserveTime = 4 * time.Second
	// reserveTrips is how many of the incoming leg's round trips it should cover.
	reserveTrips = 3
)

// NetworkChanged says that a route, an interface or a neighbour has changed.
// Quiet flows find out when they next send.
func (s *Splitter) NetworkChanged(now units.Instant) {
	for _, g := range s.legs {
		if !g.owesData() && !g.way.dropped && g.way.port.Departed() == units.Never {
			continue
		}
		if g.flow.touch(); g.radio != nil {
			g.radio.Nudge(now)
		}
	}
}

// changeWay takes a way that the router has just passed, or passed again after a break.
func (g *leg) changeWay(now units.Instant, at datapath.Way) {
	f, w := g.flow, &g.way
	roamed := at.Device == w.Device && at.Port != w.Port // a station is on one radio at a time
	to, broken := f.s.linkBy(at), w.cutOff || roamed || !f.s.net.Running(w.Device)
	w.Way, w.cutOff, w.mtu = at, false, 0
	switch {
	case g.link != nil && to != nil:
		g.move(now, to, broken)
	case g.link != nil || to != nil:
		f.handBack(now) // a wire has become a radio, or the reverse
	}
}

// followArrival notices that the host's packets come in by another interface. Our
// own may still take the old one, so only the round trip is in doubt.
func (g *leg) followArrival(now units.Instant, by datapath.Interface) {
	if by == g.arrivesBy {
		return
	}
	g.arrivesBy = by
	if g.checkWay(now); g.radio != nil && by != g.way.Device {
		g.conn.Remeasure()
		g.radio.Nudge(now)
	}
}

func (g *leg) move(now units.Instant, to *link, broken bool) {
	g.check.burst = packet.Block{}
	if !g.radio.Move(now, g.flow.s.radioBy(to, g.way.Way), g.station(), broken) {
		return
	}
	g.link.ended.Add(g.conn.Stats())
	to.ended.Subtract(g.conn.Stats())
	g.link = to
	to.handoffs++
	g.moves++
	g.flow.observe(0)
	if g.tracer != nil {
		g.tracer.moved(now)
	}
}

// Handoff applies a change of radio that the kernel knows nothing of, and returns
// how many flows it concerned.
func (s *Splitter) Handoff(now units.Instant, h *control.Handoff) (int, error) {
	l := s.links[h.Link]
	if l == nil {
		return 0, fmt.Errorf("there is no link named %q", h.Link)
	}
	var moved []*leg
	hops := map[netip.Addr]bool{}
	for _, g := range s.legs {
		if g.link == l && (!h.Client.IsValid() || g.ip.Dst().Addr() == h.Client) {
			moved, hops[g.station()] = append(moved, g), true
		}
	}
	if !h.Client.IsValid() {
		hops = map[netip.Addr]bool{{}: true}
	}
	s.radioBy(l, datapath.Way{}) // one that has had no flow yet must remember too
	for hop := range hops {
		for _, radio := range l.radios {
			radio.Changed(now, hop, h.Rate, h.RTT)
		}
	}
	for _, g := range moved {
		g.flow.touch()
		g.move(now, l, h.Broken)
	}
	return len(moved), nil
}

// reserve returns what to hold of the data from g's host, which leaves at rate, in
// case the other host moves to a faster link: that could take data at once, while
// this leg needs some round trips to speed up.
func (g *leg) reserve(rate units.Rate) units.Bytes {
	var fastest units.Rate
	if on := g.other.link; on != nil && len(g.flow.s.links) > 1 {
		for _, l := range g.flow.s.links {
			if l != on {
				fastest = max(fastest, l.capacity(g.flow.s))
			}
		}
	}
	return min(rate.Over(reserveTime), fastest.Over(reserveTrips*g.conn.RTT()))
}
