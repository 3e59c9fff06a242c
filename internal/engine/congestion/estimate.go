package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// An Estimate is what is known of a path.
type Estimate struct {
	Rate units.Rate // 0 until there has been enough data to find it
	// Train is a guess at it, from how the first flight's ACKs were spaced, or 0.
	Train units.Rate
	RTT   time.Duration
	// Queue is the delay that even the quickest packet has met lately, and MeanQueue that of all in the last round.
	Queue, MeanQueue time.Duration
	// Sure says that Queue is not the doing of delayed ACKs, nor of jitter.
	Sure bool
	// Loss is the share of packets lost lately, for whatever cause.
	Loss float64
	// Congested says that a queue has overflowed lately, that cross traffic keeps one, or that a policer seems to drop much.
	Congested bool
}

// Estimate returns what has been measured.
func (d *Delay) Estimate() Estimate {
	e := Estimate{
		Train: d.train.rate, RTT: d.minRTT, Queue: max(0, d.standingRTT.get()-d.idleRTT()), MeanQueue: max(0, d.last.meanRTT()-d.minRTT),
		Sure: d.latestAt.Sub(d.promptAt) <= d.standingPeriod() && !d.idle.spacing.bunched(), Loss: d.loss.all(),
		Congested: d.cross.competing || d.calmRounds < settleRounds || d.overload.exceeds(maxHeadroom),
	}
	if d.measured {
		e.Rate = d.mean.rate()
	}
	return e
}
