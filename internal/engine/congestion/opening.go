package congestion

import (
	"cmp"
	"slices"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// A host that opens six connections has six initial windows on their way at once. So has the path that they
// share, until it has found the link full. With one window for all, a page would come round trips later than without us.

// openingRate is assumed of a link that has no other, to bound those windows. So a short path, where they gain little, has few.
const openingRate = 50 * units.Mbit

// Opening returns how much of a flow's backlog may go at once as its own initial window, whatever the Allowance.
// The flow must then send it. hosts is the window that its data has come with.
func (p *Path) Opening(now units.Instant, backlog, outstanding, hosts units.Bytes) units.Bytes {
	d, ok := p.ctrl.(*Delay)
	if !ok || !d.opens(now) || p.feeds[hopFeed].limits() {
		return 0
	}
	all := cmp.Or(d.hint, openingRate).Over(cmp.Or(d.minRTT, d.assumedRTT))
	if room := min(max(d.initial, min(hosts, maxCredit))-outstanding, all-p.inFlight, packet.MaxPayload-p.mss); room < backlog {
		backlog = room - room%p.mss
	}
	if backlog <= 0 {
		return 0
	}
	d.current.opened = max(d.current.opened, min(d.current.opened, p.inFlight)+backlog)
	p.burst, d.cwnd = max(p.burst, backlog), max(d.cwnd, p.inFlight+backlog)
	return backlog
}

// opens reports whether nothing speaks against more initial windows. The queue that the last ones built has gone after a round trip.
func (d *Delay) opens(now units.Instant) bool {
	if d.measured || d.granted != 0 || d.held || d.regrowing || d.current.overflowed() {
		return false
	}
	return !d.rising() || now.Sub(d.latestAt) >= d.minRTT
}

// opened returns what the flows' own initial windows have lately added to the path's.
func (d *Delay) opened() units.Bytes { return max(0, max(d.last.opened, d.current.opened)-d.initial) }

// idleShare returns the part of a round trip that a burst leaves the link idle, by the queue that it has built.
func (d *Delay) idleShare() float64 {
	return min(max(0, 2-float64(slices.Min(d.recentRTTs[:]))/float64(max(d.minRTT, shortestRound))), 1)
}
