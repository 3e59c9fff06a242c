package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// This file is how Delay finds a link's rate: at first, from a grant, and again when its queue stays empty.

const (
	// searchGain, 4 ln 2, is the pace that doubles the rate in each round.
	searchGain = 2.77
	// A rate that is searchGrowth times the last round's has grown.
	searchGrowth = 1.25
	// decisiveRounds in a row, without a queue or without growth, are more than chance.
	decisiveRounds = 3
)

// grow is slow start, as far as deliveries bear it out.
func (d *Delay) grow(earned units.Bytes) {
	limit := max(d.rate, d.granted).Over(2*max(d.idleRTT()+d.reverse.delay, shortestRound)) + d.initial + d.opened()
	if d.rising() {
		// The link may be full. Grow gently until the round shows whether it is.
		limit = max(max(d.initial, d.rate.Over(d.idleRTT()+d.reverse.delay).Scale(1.5)+2*d.mss)+d.opened().Scale(d.idleShare()), d.law())
		d.cwnd = min(d.cwnd, limit)
	}
	if d.current.overflowed() {
		limit = d.law()
		d.cwnd = min(d.cwnd, limit)
	}
	if d.cwnd < limit {
		d.cwnd += earned
	}
}

// checkFull ends a search at a queue, at heavy loss, or when the rate has stopped growing.
// A grant ends it once the path has carried it, if it is all that the link is said to have.
func (d *Delay) checkFull() {
	// A rate that is more than swing times what a full link has just carried was a shaper's burst.
	const borneOut, swing = 0.8, 1.5
	switch {
	case d.rate >= d.reference.Scale(searchGrowth):
		d.reference, d.quietRounds = d.rate, 0
	case d.last.busy:
		d.quietRounds++
	}
	queue, overflow := d.last.rtts.samples > 0 && d.queued(d.last.minRTT), d.last.congested || d.last.overflowed()
	filled := (queue || overflow) && d.last.busy
	if filled {
		d.rate = min(d.rate, d.last.bestRate.Scale(swing))
	}
	full := overflow || d.quietRounds >= decisiveRounds || queue && (d.quietRounds > 0 || d.measured)
	switch {
	case d.granted == 0:
	case queue || overflow:
		d.granted, full = 0, true
	case d.rate < d.granted.Scale(borneOut):
		full = false
	case d.final || d.hint > 0 && d.granted >= d.hint.Scale(borneOut) && !d.small(d.granted.Over(d.minRTT)):
		d.rate, d.granted, full = max(d.rate, d.granted), 0, true
	default:
		d.granted = 0 // it was only what was asked for, what was free, or a guess
	}
	if full && d.rate > 0 && d.minRTT > 0 { // the law needs a round trip, and repeats give none
		if rate := d.rate; !d.measured {
			if filled {
				rate = d.last.bestRate
			}
			d.mean = meanRate{rate.Over(d.last.length), d.last.length}
		}
		d.measured, d.startRate = true, 0
		d.enter(track)
	}
}

// empty reports whether the last round met hardly any of the queue that the law should keep.
func (d *Delay) empty() bool {
	if d.last.rtts.samples == 0 { // it was all retransmissions
		return d.last.length < d.idleRTT()+d.allowance()
	}
	return d.last.meanRTT() < d.idleRTT()+max(d.allowance()/3, d.rate.TimeFor(d.mss)/2)
}

// checkEmpty searches again if the window has built hardly any queue for some rounds. Where those are
// short it waits twice as many: the law mostly catches up by itself, and a search overshoots.
func (d *Delay) checkEmpty() {
	if d.quietRounds++; !d.empty() || !d.last.busy || d.calmRounds < settleRounds || d.loss.random() > heavyLoss {
		d.quietRounds = 0
	}
	if d.quietRounds >= 2*decisiveRounds || d.quietRounds >= decisiveRounds && d.minRTT > rateMemory {
		d.searchAgain()
	}
}

func (d *Delay) searchAgain() {
	d.reference = d.rate
	d.enter(search)
}

// small reports whether a host's slow start would pass a window before checkEmpty could find it too small.
func (d *Delay) small(window units.Bytes) bool { return window < d.initial<<(decisiveRounds-1) }

// resume is for a path that has nothing on its way. After long, a small window may be that of a fade which has ended. A link
// that was never much faster is searched for that only once, and only if a host would begin with more.
func (d *Delay) resume(now units.Instant) {
	const longIdle = 5 * time.Second // more than between a video's segments
	if now.Sub(d.heardAt) < longIdle || d.phase == search || d.held || d.regrowing {
		return
	}
	if d.small(d.cwnd) && 2*d.rate < d.best || d.cwnd < d.initial && !d.resumed {
		d.cwnd, d.last.busy, d.resumed = max(d.cwnd, d.initial), false, true
		d.searchAgain()
	}
}

// Unproven implements Controller. A measured rate outlasts idle time.
func (d *Delay) Unproven(bool) bool { return !d.measured && !d.rising() }

// Grant implements Controller.
func (d *Delay) Grant(rate units.Rate, rtt time.Duration, final bool) {
	d.granted, d.final = rate, final
	d.idle.distrust()
	d.cwnd = max(d.cwnd, rate.Over(rtt)+2*d.mss)
}
