package wireless

import (
	"net/netip"
	"time"

	"pepd/bundler"
	"pepd/config"
	"pepd/internal/engine/congestion"
	"pepd/internal/engine/units"
)

const (
	// unknownRate is assumed of a link that a client might move to, for lack of better.
	unknownRate = 100 * units.Mbit
	// maxHistories bounds the stations whose rate is remembered, and historyTime its age.
	maxHistories = 1024
	historyTime  = time.Hour
)

// stationHistory is what a link remembers of a station beyond the life of its flows.
type stationHistory struct {
	rate units.Rate
	rtt  time.Duration
	at   units.Instant
}

func (l *Link) remember(hop netip.Addr, k stationHistory) {
	if _, ok := l.stationHistory[hop]; !ok && len(l.stationHistory) >= maxHistories {
		clear(l.stationHistory)
	}
	l.stationHistory[hop] = k
}

// expect returns a station's rate and round trip, each 0 if nobody knows. What
// has been measured or announced comes before the config, and that before a guess.
func (l *Link) expect(now units.Instant, hop netip.Addr) (units.Rate, time.Duration) {
	k, ok := l.stationHistory[hop]
	if !ok || now.Sub(k.at) >= historyTime {
		k = stationHistory{rate: l.cfg.Rate, rtt: l.cfg.RTT}
	}
	if st := l.stations[hop]; st != nil && k.rate == 0 {
		k.rate = st.guess
	}
	return k.rate, k.rtt
}

// Capacity returns the most that the link is thought to carry to any station.
func (l *Link) Capacity() units.Rate {
	rate := l.cfg.Rate
	for _, st := range l.stations {
		rate = max(rate, st.rate)
	}
	if rate == 0 {
		return unknownRate
	}
	return rate
}

// Changed says that the radio under the link is now another one, for one station
// or, with the zero Addr, for all. Its rate and round trip are 0 if unknown. Each
// leg concerned must then be moved.
func (l *Link) Changed(now units.Instant, hop netip.Addr, rate units.Rate, rtt time.Duration) {
	l.router.Forget()
	l.shared.Release()
	l.loss, l.onOff.aloneUntil = bundler.Loss{}, 0
	if !hop.IsValid() {
		clear(l.stationHistory)
		l.cfg.Rate, l.cfg.RTT = rate, rtt
	}
	l.remember(hop, stationHistory{rate, rtt, now})
	for _, st := range l.stations {
		if !hop.IsValid() || st.hop == hop {
			clear(st.peers)
			st.loss, st.rate, st.guess, st.nearest, st.shared.busy = bundler.Loss{}, 0, 0, nil, nil
			st.shared.Release()
			st.steering = congestion.Steering{Target: l.cfg.DelayTarget}
		}
	}
}

// Move takes the leg to another link or next hop, or to the same after Changed.
// broken says that what is in flight will not arrive. It reports false if the
// policy is to carry on as if nothing had happened.
func (g *Leg) Move(now units.Instant, to *Link, hop netip.Addr, broken bool) bool {
	if g.policy.Handoff == config.HandoffNone {
		return false
	}
	addr := g.peer.addr
	g.Leave(now)
	st := to.station(hop)
	if p := st.peers[addr]; p != nil && p.legs == 0 {
		delete(st.peers, addr) // its rate lives on as a grant
	}

	start := g.start(now, st, g.conn.SegmentSize(), 0)
	if g.policy.Handoff == config.HandoffSlowStart {
		start.Window = 1
	} else if start.Rate > 0 && start.RTT > 0 {
		// Going down, even the initial window may be too much.
		start.Window = min(start.Window, max(2, int(start.Rate.Over(start.RTT)/start.MSS)))
	}
	g.peer, g.waiting, g.pendingRequest = st.peer(now, addr, g.policy.Congestion, start), false, pendingRequest{}
	g.peer.legs++
	st.legs++
	g.moved = true
	g.conn.Move(now, g.peer.path, start.RTT, broken)
	g.timeouts.Moved()
	g.bundler.Moved()
	g.steer()
	return true
}

// Nudge says that something has changed for the better, so that a leg which is
// waiting out a timeout may as well try now.
func (g *Leg) Nudge(now units.Instant) {
	if g.policy.Handoff != config.HandoffNone {
		g.conn.Nudge(now, 0)
	}
}
