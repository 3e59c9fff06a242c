package wireless

import (
	"time"

	"pepd/internal/engine/congestion"
	"pepd/internal/engine/units"
)

// Many servers begin with three or four times the usual window. Without us that would all be on the radio at once, so a
// leg's initial window is no smaller than what its far host has sent before it can have heard from us.

// A farOwner is an Owner that knows the round trip to the host whose data the leg carries.
type farOwner interface{ FarRTT() time.Duration }

// A firstFlight is the data that came after the leg was last idle, and within a round trip.
type firstFlight struct {
	begun bool
	until units.Instant
	bytes units.Bytes
}

func (g *Leg) noteFirstFlight(now units.Instant) {
	f, held := &g.firstFlight, g.conn.Flight().Len()+g.conn.Unsent()
	switch {
	case held == 0:
		*f = firstFlight{}
	case !f.begun:
		f.begun, f.until = true, now.Add(g.flightTime())
	}
	if now < f.until {
		f.bytes = max(f.bytes, held)
	}
}

// flightTime returns for how long a first flight counts. Flights from nearby cannot be told apart, nor can a
// restored flow's, which has no round trip.
func (g *Leg) flightTime() time.Duration {
	const nearby = 2 * time.Millisecond
	far, ok := g.owner.(farOwner)
	if !ok || far.FarRTT() < nearby || g.policy.Sender.InitialWindow < congestion.UsualInitialWindow {
		return 0
	}
	return far.FarRTT() * 3 / 4 // it may be a handshake's, and too long
}

// opening returns how much of its own initial window the leg may send now.
func (g *Leg) opening(now units.Instant) units.Bytes {
	n, flight := g.sendable(now), g.conn.Flight()
	if n == 0 || g.moved || flight.TimeoutPending {
		return 0
	}
	return g.peer.path.Opening(now, n, flight.Len(), g.firstFlight.bytes)
}
