package wireless

import (
	"math"
	"time"

	"pepd/bundler"
	"pepd/internal/engine/units"
)

// A window in bytes never holds back a stream of small packets, but a full queue counts packets. So
// in one that overflows, a flow sends no more of them than Reno would, and merges its writes instead.

const (
	// mergingLoss is the loss from which that limit is low enough to matter.
	mergingLoss = 0.02
	// overloadLoss, left over after any copies, is taken for a full queue's even if no delay shows one. A
	// queue of small packets is short in time, and may have been full since before the flow began.
	overloadLoss = 0.1
)

// spaceOut notes that a packet of n bytes has been sent.
func (g *Leg) spaceOut(now units.Instant, n units.Bytes) {
	if g.mergeUntil = 0; n >= g.conn.SegmentSize() || g.peer.shared == nil {
		return
	}
	if loss := g.peer.estimate().Loss; loss > overloadLoss || loss > mergingLoss && g.load() == bundler.Crowded {
		packetsPerRound := math.Sqrt(1.5 / loss) // "The Macroscopic Behavior of the TCP Congestion Avoidance Algorithm"
		g.mergeUntil = now.Add(time.Duration(float64(g.conn.RTT()) / packetsPerRound))
	}
}

// holdUntil returns when the leg may next send data. Neither a full segment nor a lost one waits to be merged.
func (g *Leg) holdUntil() units.Instant {
	if unsent := g.conn.Unsent(); g.mergeUntil == 0 || unsent >= g.conn.SegmentSize() || g.conn.Sendable() > unsent {
		return g.bundler.HoldUntil()
	}
	return max(g.mergeUntil, g.bundler.HoldUntil())
}
