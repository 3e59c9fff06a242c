package wireless

import (
	"cmp"
	"net/netip"
	"time"

	"pepd/config"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/quickstart"
)

const (
	// requestHorizon is the time in which a request should be able to send what
	// the peer has room for (RFC 4782 §4.1).
	requestHorizon = 100 * time.Millisecond
	// A grant replaces the last one if it is worthwhile times that, or if the flow
	// has been idle and has not asked for grantLife.
	worthwhile = 1.1
	grantLife  = time.Second
	// requestHoldoff is how long a path that ignores or drops the option is left alone.
	requestHoldoff = 10 * time.Minute
	// wifiEfficiency is about the share of a Wi-Fi bit rate that is left for IP.
	wifiEfficiency = 0.5
)

// pendingRequest is a leg's Quick-Start exchange over the wire.
type pendingRequest struct {
	exchange quickstart.Exchange
	until    units.Instant // 0 unless a response is awaited

	// A request needs data in flight to ride on. So a path counts as idle until idleUntil,
	// unless the flow has had more than these signs of congestion.
	idleUntil units.Instant
	signals   int64
}

// unproven reports whether a grant could better what the path's controller knows.
func (g *Leg) unproven(now units.Instant) bool {
	const exchangeRounds = 3
	r, stats, p := &g.pendingRequest, g.conn.Stats(), g.peer
	signals := stats.Recoveries + stats.Timeouts + stats.ECNReductions
	if !p.path.Unproven(now) {
		return now < r.idleUntil && signals == r.signals
	}
	if p.shared == nil && g.conn.Flight().Len() == 0 && p.station.link.cfg.QuickStart.Wire {
		r.idleUntil, r.signals = now.Add(exchangeRounds*g.roundTrip()), signals
	}
	return true
}

// wantsGrant reports whether the policy allows a grant now.
func (g *Leg) wantsGrant() bool {
	if g.moved {
		return g.policy.Handoff != config.HandoffSlowStart
	}
	return g.policy.QuickStart
}

// capacity returns the rate of a station's radio, or 0.
func (st *station) capacity(now units.Instant, i Interface) units.Rate {
	rate, _ := st.link.expect(now, st.hop)
	if rate == 0 {
		rate = i.Bitrate().Scale(wifiEfficiency)
	}
	return rate
}

// quickStart asks for a rate if the path's own would hold the leg's data back.
// Flows that share a path share its grant. One with a path of its own gets what
// the others have left.
func (g *Leg) quickStart(now units.Instant) {
	p, l := g.peer, g.peer.station.link
	if g.pendingRequest.until != 0 && now >= g.pendingRequest.until {
		g.conclude(now, packet.QuickStart{})
	}
	ctrl := p.path.Controller()
	backlog := g.conn.Sendable()
	if p.path.InFlight() == 0 && now.Sub(p.askAt) > grantLife {
		p.granted = 0
	}
	heldBack := backlog > ctrl.Window()-p.path.InFlight() || p.granted > 0 && backlog > p.granted.Over(requestHorizon/2)
	if !g.wantsGrant() || !g.unproven(now) || now < p.askAt || !heldBack {
		return
	}
	rtt := cmp.Or(g.conn.MinRTT(), p.expectedRTT)
	local := g.wholePath()
	if rtt == 0 || !local && (!l.cfg.QuickStart.Wire || now < l.noRequestUntil[p.addr] || g.conn.Flight().Len() < 2) {
		return
	}
	if known := p.station.rtt(); local && known > 0 {
		rtt = min(rtt, 2*known)
	}
	p.askAt = now.Add(min(rtt/2, requestHorizon/4))

	// The object's size is unknown, so the peer's window bounds the request.
	room := g.conn.PeerEdge().Sub(g.conn.Flight().Start) * units.Bytes(p.legs)
	own := p.path.InFlight().Per(rtt)
	demand := quickstart.Demand{Host: p.addr, Want: room.Per(min(rtt, requestHorizon)), Own: max(own, p.granted), RTT: rtt}
	if p.shared == nil {
		demand.Sender = p
	}
	rate := l.router.Grant(now, p.station.capacity(now, g.owner), demand)
	// A threshold is worth setting even if the window is large enough.
	setsThreshold := g.moved && g.policy.Handoff == config.HandoffThreshold && rate > 0
	switch {
	case rate <= p.granted.Scale(worthwhile):
		// Taking it again would start its trial anew, and the window would never grow.
	case rate.Over(rtt) <= ctrl.Window() && p.granted == 0 && !setsThreshold:
	case local:
		g.take(rate, rtt)
	default:
		g.request(now, rate, rtt)
	}
}

// take takes a grant: the path's controller starts at its rate.
func (g *Leg) take(rate units.Rate, rtt time.Duration) {
	p := g.peer
	p.granted = rate
	p.path.Grant(rate.Scale(g.payloadShare()), rtt, g.policy.Handoff == config.HandoffThreshold)
	p.station.link.counts.Grants++
	g.conn.Stats().Grants++
}

// payloadShare converts from IP bytes, which grants count, to data.
func (g *Leg) payloadShare() float64 {
	return float64(g.conn.SegmentSize()) / float64(g.conn.SegmentSize()+headerBytes)
}

// wholePath reports whether the link is all that lies between here and the peer.
// On a point-to-point link it goes by the TTL of the peer's packets.
func (g *Leg) wholePath() bool {
	st := g.peer.station
	switch setting := st.link.cfg.QuickStart.WholePath; {
	case setting == config.WholePathYes || setting == config.WholePathNo:
		return setting == config.WholePathYes
	case st.hop.IsValid():
		return st.hop == g.peer.addr
	}
	_, arrived := g.owner.TTLs()
	return arrived == 64 || arrived == 128 || arrived == 255
}

// request sends the option on a copy of one byte. That needs no room made for it,
// draws an ACK at once, and costs nothing if some hop drops it. It must be the
// newest byte: any other is below the peer's window by the time that it arrives.
func (g *Leg) request(now units.Instant, rate units.Rate, rtt time.Duration) {
	l := g.peer.station.link
	ttl, _ := g.owner.TTLs()
	option, ok := g.pendingRequest.exchange.Request(rate, ttl)
	if flight := g.conn.Flight(); ok && !flight.TimeoutPending {
		g.conn.Repeat(now, packet.Block{Start: flight.End.Add(-1), End: flight.End}, &l.out)
		l.out.Request = option
		g.owner.Emit(&l.out)
		g.pendingRequest.until = now.Add(2*max(rtt, g.conn.RTT()) + requestHorizon)
		g.peer.askAt = g.pendingRequest.until
		l.counts.Requests++
	}
}

// conclude ends an exchange with the peer's response, or the lack of one.
func (g *Leg) conclude(now units.Instant, response packet.QuickStart) {
	p, l := g.peer, g.peer.station.link
	rate, report, heard := g.pendingRequest.exchange.Conclude(response)
	g.pendingRequest.until, p.askAt = 0, now
	switch rtt := cmp.Or(g.conn.MinRTT(), p.expectedRTT); {
	case !heard:
		if len(l.noRequestUntil) >= maxHistories {
			clear(l.noRequestUntil)
		}
		l.noRequestUntil[p.addr] = now.Add(requestHoldoff)
		l.counts.Unanswered++
	case rate > p.granted && g.unproven(now):
		g.take(rate, rtt)
		p.askAt = now.Add(rtt)
	default:
		p.askAt = now.Add(time.Second) // the path is busy
	}
	g.conn.BareAck(&l.out)
	l.out.Request = report
	g.owner.Emit(&l.out)
}

// Hear takes the Quick-Start options of a segment from the peer.
func (g *Leg) Hear(now units.Instant, h *packet.Header) {
	l := g.peer.station.link
	if h.Response.Function != 0 && g.pendingRequest.until != 0 {
		g.conclude(now, h.Response)
	}
	if h.Request.Function == packet.Request && l.cfg.QuickStart.Wire {
		_, arrived := g.owner.TTLs()
		g.conn.BareAck(&l.out)
		l.out.Response = quickstart.Respond(h.Request, arrived)
		g.owner.Emit(&l.out)
		l.counts.Responses++
	}
}

// Forward does a Quick-Start router's part for a request from src, in a flow that
// is not split here and is about to leave by this link. It returns the zero value
// if the option must go no further.
func (l *Link) Forward(now units.Instant, i Interface, hop, src netip.Addr, request packet.QuickStart) packet.QuickStart {
	if !l.cfg.QuickStart.Wire {
		return packet.QuickStart{}
	}
	if request.Function != packet.Request || request.Rate == 0 {
		return request
	}
	l.observe(now, i)
	request, handled := l.router.Forward(now, (&station{link: l, hop: hop}).capacity(now, i), src, request)
	l.router.Unwatched(src)
	if handled && request.Rate > 0 {
		l.counts.Approvals++
	}
	return request
}
