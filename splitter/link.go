package splitter

import (
	"maps"
	"net/netip"

	"pepd/config"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
	"pepd/wireless"
)

// A link is a configured link and its counters.
type link struct {
	cfg config.Link
	// radios has one for each of a bridge's ports, or else one for port 0.
	radios          map[datapath.Interface]*wireless.Link
	retired         control.Link // the counts of radios that are gone
	flows, handoffs int64
	unsplit         map[datapath.Reason]int64
	ended           tcp.Stats
}

// setLinks keeps the links that are unchanged, with all that is known of them. A logical
// interface is the same link under any device.
func (s *Splitter) setLinks(configs []config.Link) {
	old := s.links
	s.links = map[string]*link{}
	for _, cfg := range configs {
		l := old[cfg.Name]
		if l == nil || l.cfg.Network != cfg.Network || cfg.Network == "" && l.cfg.Interface != cfg.Interface {
			l = &link{radios: map[datapath.Interface]*wireless.Link{}, unsplit: map[datapath.Reason]int64{}}
		}
		l.cfg, s.links[cfg.Name] = cfg, l
		for _, radio := range l.radios {
			radio.Configure(cfg)
		}
	}
}

// linkBy returns the link that a way crosses, or nil if it is a wire.
func (s *Splitter) linkBy(w datapath.Way) *link {
	if w.Wired {
		return nil
	}
	return s.links[s.net.Link(w.Device)]
}

// RadioTotal is for the leg's wireless.Link. It returns nil if there is no other packet loop.
func (g *leg) RadioTotal(link string) datapath.RadioTotal {
	if shared, ok := g.flow.s.net.(datapath.SharedNetwork); ok {
		return shared.RadioTotal(link, g.way.Port)
	}
	return nil
}

// radioBy returns the radio of l's that a way goes by.
func (s *Splitter) radioBy(l *link, w datapath.Way) *wireless.Link {
	if l.radios[w.Port] == nil {
		// An access point that restarts comes back as another interface.
		maps.DeleteFunc(l.radios, func(port datapath.Interface, radio *wireless.Link) bool {
			gone := port != 0 && s.net.Name(port) == ""
			if gone {
				radio.Report(&l.retired)
			}
			return gone
		})
		l.radios[w.Port] = wireless.NewLink(l.cfg, &s.timers)
	}
	return l.radios[w.Port]
}

// station returns what the leg shares its scheduler and its estimates by. That is its next hop,
// unless a shaper divides the link by host: it can do so only if each has a queue of its own there.
func (g *leg) station() netip.Addr {
	if g.way.PerHost && (g.isServer() || g.way.NextHop != g.ip.Dst().Addr()) {
		return g.other.ip.Dst().Addr()
	}
	return g.way.NextHop
}

// capacity returns the most that any of the link's radios is thought to carry.
func (l *link) capacity(s *Splitter) (most units.Rate) {
	if len(l.radios) == 0 {
		return s.radioBy(l, datapath.Way{}).Capacity()
	}
	for _, radio := range l.radios {
		most = max(most, radio.Capacity())
	}
	return most
}
