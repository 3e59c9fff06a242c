package tcp

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// A ration keeps the receive window from opening as far as it could.
type ration struct {
	edge packet.Seq
	set  bool
}

// limit returns as much of a window beyond ack as the ration allows.
func (r ration) limit(ack packet.Seq, window units.Bytes) units.Bytes {
	if r.set {
		return min(window, r.edge.Sub(ack))
	}
	return window
}

// Ration starts or ends a time in which the receive window opens only by Extend.
func (c *Conn) Ration(on bool) {
	if r := &c.rx; on && r.ration.set {
		r.ration.edge = r.ration.edge.Max(r.offered)
	} else {
		r.ration = ration{r.offered, on}
	}
}

// Wanted returns how much further the window could open, or 0 if that would not change what is advertised.
func (c *Conn) Wanted() units.Bytes {
	r := &c.rx
	if !r.ration.set || r.in.Finished() || r.edgeUnder(ration{}) == r.edgeUnder(r.ration) {
		return 0
	}
	ack := r.ackNumber()
	return r.possibleWindow(ack) - max(0, r.ration.edge.Sub(ack))
}

// Extend lets a rationed window open by n more.
func (c *Conn) Extend(n units.Bytes) {
	c.rx.ration.edge = c.rx.ration.edge.Max(c.rx.ackNumber()).Add(n)
}
