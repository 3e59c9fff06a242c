package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// This file keeps Delay's idle round trip true. The law keeps a queue, behind which
// the path may grow longer or shorter unseen.

const (
	// checkPeriod, or checkRounds if that is longer, bounds how long a longer path costs
	// rate. A shorter one costs only delay, and is looked for in each routineCheck-th period.
	checkPeriod, checkRounds, routineCheck = 2 * time.Second, 10, 4
	// slowdown is a fall of the rate that may be a longer path's doing.
	slowdown = 0.9
	// A drain keeps this share of what the path holds in flight, for drainRounds: one for the
	// queue to empty, and one to see it.
	drainShare, drainRounds = 0.8, 2
	// maxPairTime bounds two segments' time, since a longer path lowers the rate too.
	maxPairTime = 20 * time.Millisecond
)

// A minRTTCheck is what has been seen since minRTT was last looked at.
type minRTTCheck struct {
	at        units.Instant
	lowestRTT time.Duration
	bestRate  units.Rate
	starved   bool // data has been short, so the mean round trip has had its chance to fall
	// These are the mean round trip and the lowest as a drain began.
	priorRTT, priorMin time.Duration
	covered            time.Duration // by the drain's window
}

// period reports whether one has ended, and if so whether a drain is due unless the idle round trip has been seen.
// Periods begin at the same moments for all paths, so that those with one bottleneck drain it together.
func (c *minRTTCheck) period(now units.Instant, offset time.Duration, rate units.Rate, minRTT, rtt time.Duration, competing bool) (ended, due bool) {
	period := checkPeriod
	if competing {
		period, minRTT = 2*period, 2*rtt // a drain then costs more
	}
	for period < checkRounds*minRTT {
		period *= 2
	}
	number := (now.Sub(0) + offset) / period
	c.bestRate = max(c.bestRate, rate)
	return number != (c.at.Sub(0)+offset)/period && now.Sub(c.at) >= period/2, rate < c.bestRate.Scale(slowdown) || number%routineCheck == 0
}

// checkMinRTT drains the queue if a period has gone by without the idle round trip being seen. A first spread is checked at once.
func (d *Delay) checkMinRTT(now units.Instant) {
	c := &d.check
	ended, due := c.period(now, 0, d.rate, d.minRTT, d.last.meanRTT(), d.cross.competing)
	if !ended && (!d.idle.unproven() || !d.last.busy) {
		return
	}
	seen := c.lowestRTT <= d.minRTT+d.packetTime() && (c.starved || d.idle.seen(d.packetTime()+d.allowance()/2))
	if d.longQueue() || !d.cross.competing && !d.idle.unproven() && (seen || !due) {
		*c = minRTTCheck{at: now}
		d.idle.endPeriod()
		return
	}
	d.startDrain()
}

func (d *Delay) startDrain() {
	d.enter(drain)
	if d.check.priorRTT, d.check.priorMin = d.last.meanRTT(), d.minRTT; !d.cross.competing {
		// The rate leaves pauses out, so the path may hold less. The last round may have had a long silence in it.
		rate := min(d.rate, max(d.last.delivered.Per(d.last.length), d.rate/2))
		d.check.covered = scale(d.minRTT+d.idle.mean, drainShare)
		d.cwnd = max(rate.Over(d.check.covered+scale(d.reverse.delay, drainShare)), minSegments*d.mss)
	}
}

func (d *Delay) endDrain(now units.Instant) {
	if d.rounds < drainRounds {
		return
	}
	d.enter(track)
	d.cross.drained(d.check.priorRTT, d.last.minRTT)
	// Data takes two segments' time longer than a handshake, and the law has segments for that already.
	// A round trip that the drain's own window has filled says nothing of the path.
	if rtt := d.check.lowestRTT - min(d.rate.TimeFor(2*d.mss), maxPairTime); rtt > max(d.minRTT, d.check.covered) {
		d.minRTT = rtt
	}
	d.idle.endDrain(d.minRTT, false)
	// A round trip that has fallen with the window may still have a queue in it.
	falling := d.minRTT+d.packetTime() < scale(d.check.priorMin, slowdown) && !d.cross.competing
	d.cwnd, d.check, d.resumedAt, d.heldUntil = max(d.cwnd, d.law()), minRTTCheck{at: now}, now, now
	if falling {
		d.startDrain()
	}
}
