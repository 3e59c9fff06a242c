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
	until units.Instant // 0 while it is idle
	bytes units.Bytes
}

func (g *Leg) noteFirstFlight(now units.Instant) {
	const share = 0.75 // of the round trip, which may be a handshake's and too long
	f, held := &g.firstFlight, g.conn.Flight().Len()+g.conn.Unsent()
	if held == 0 {
		*f = firstFlight{}
		return
	}
	if f.until == 0 && g.policy.Sender.InitialWindow >= congestion.UsualInitialWindow {
		if far, ok := g.owner.(farOwner); ok {
			f.until = now.Add(time.Duration(share * float64(far.FarRTT())))
		}
	}
	if now <= f.until {
		f.bytes = max(f.bytes, held)
	}
}

// opening returns how much of its own initial window the leg may send now.
func (g *Leg) opening(now units.Instant) units.Bytes {
	n, flight := g.sendable(now), g.conn.Flight()
	if n == 0 || g.moved || flight.TimeoutPending {
		return 0
	}
	return g.peer.path.Opening(now, n, flight.Len(), g.firstFlight.bytes)
}
