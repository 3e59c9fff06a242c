package wireless

import (
	"pepd/bundler"
	"pepd/internal/engine/held"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/units"
)

// Idle reports whether the leg can do without its connection: it has no timer, and its station
// has no call on it. TFRC's history of loss is worth more than the memory.
func (g *Leg) Idle() bool {
	_, stalled := g.peer.station.stalled[g]
	return g.conn.Idle() && g.Deadline() == units.Never && !g.waiting && !stalled && g.pendingRequest.until == 0 && !g.policy.Thin.TFRC
}

// Suspend lets go of an Idle leg's connection. Only Thin may be called until Revive.
func (g *Leg) Suspend() { g.wasThin, g.conn, g.bundler = g.Thin(), nil, nil }

// Revive takes the connection up again, and returns it.
func (g *Leg) Revive(d *tcp.Dormant, in, out *held.Stream) *tcp.Conn {
	g.conn = d.Revive(in, out, g.peer.path)
	g.bundler = bundler.New(g.conn, g.policy.Thin, (*bundlerRadio)(g))
	if !g.wasThin {
		g.bundler.Bulk(g.conn.Flight().End)
	}
	return g.conn
}
