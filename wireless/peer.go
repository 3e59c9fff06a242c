package wireless

import (
	"net/netip"
	"time"

	"pepd/internal/engine/congestion"
	"pepd/internal/engine/container"
	"pepd/internal/engine/units"
)

const (
	// peerMemory is how long a peer's estimates outlive its last flow.
	peerMemory = 2 * time.Minute
	// maxPeers bounds how many of a link's peers are remembered without flows.
	maxPeers = 1024
)

// A peer is a host, and the path that its flows share. A flow under a loss-based
// controller has a peer to itself, which nobody remembers.
type peer struct {
	station *station
	addr    netip.Addr
	path    *congestion.Path
	shared  *congestion.Delay // the path's controller, if it is shared
	timer   container.Timer

	legs      int
	idleSince units.Instant

	check       ackCheck
	expectedRTT time.Duration // until a leg has measured it
	granted     units.Rate
	askAt       units.Instant // no Quick-Start request before this

	waiting container.Deque[*Leg] // for a turn
	queued  bool                  // for a turn at the station
	express units.Bucket          // what its legs together may send out of turn
}

func (p *peer) estimate() congestion.Estimate {
	if p.shared == nil {
		return congestion.Estimate{}
	}
	return p.shared.Estimate()
}

// Wake implements container.Waker.
func (p *peer) Wake(now units.Instant) {
	st, l := p.station, p.station.link
	if p.legs > 0 {
		st.offer(now, p)
		return
	}
	if forgetAt := p.idleSince.Add(peerMemory); st.peers[p.addr] == p && now < forgetAt && l.peers <= maxPeers {
		l.timers.Set(&p.timer, p, forgetAt)
		return
	}
	if st.peers[p.addr] == p {
		delete(st.peers, p.addr)
	}
	if st.nearest == p {
		st.nearest = nil
	}
	l.peers--
	if st.users--; st.users == 0 {
		l.timers.Stop(&st.shared.timer)
		delete(l.stations, st.hop)
	}
}
