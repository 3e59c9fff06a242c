package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// A radio pauses, and then goes on as fast as before. A full window stops the sender meanwhile by itself, and
// a rate that counted the pause would shrink it just as the link resumes. So Delay's rate is that of
// the time in which the link serves.

const (
	// A gap between two deliveries counts for at most usualGap, or the time of its own bytes and gapSegments more.
	usualGap, gapSegments = 20 * time.Millisecond, 3
	// Pauses that follow each other are a fade, or the link's own rhythm. So a gap may also be pauseGrowth times
	// the last long one, which fades with a time constant of pauseMemory.
	pauseGrowth, pauseMemory = 1.25, 30 * time.Millisecond
)

// A serviceClock is the time at the receiver, without the link's pauses.
type serviceClock struct {
	arrivedAt units.Instant // of the last delivery
	pause     time.Duration
	// pausingUntil is for how long the link counts as one that pauses.
	pausingUntil units.Instant
	// presumed is the pauses since the last ACK that told its time in queues. They may have been on the way back.
	presumed time.Duration
	// reverse is the last that was known of an ACK's time in queues. Only some of a path's flows may tell it.
	reverse      time.Duration
	stampedUntil units.Instant
}

// advance returns how long the link has taken for what an ACK delivers.
func (c *serviceClock) advance(a *Ack, rate units.Rate, mss units.Bytes) time.Duration {
	if a.Stamped {
		c.reverse, c.stampedUntil = a.Reverse, a.Now.Add(meanMemory)
		// A clock that is ahead would count no time at all for the ACKs that were held up.
		if ahead := c.arrivedAt.Sub(a.Now.Add(-c.reverse)); ahead > 0 {
			c.arrivedAt = c.arrivedAt.Add(-min(c.presumed, ahead+rate.TimeFor(a.Delivered)))
		}
		c.presumed = 0
	}
	gap := max(0, a.Now.Add(-c.reverse).Sub(c.arrivedAt))
	served := min(gap, max(usualGap, scale(c.pause, pauseGrowth), rate.TimeFor(a.Delivered+gapSegments*mss)))
	if gap > served && gap < stallTime && !a.Recovering {
		c.pausingUntil = a.Now.Add(jitterMemory)
	}
	if !a.Stamped && gap > served {
		c.presumed += gap
	}
	c.pause = scale(c.pause, float64(pauseMemory)/float64(pauseMemory+gap))
	if c.arrivedAt > 0 && !a.AppLimited { // or else nothing was waiting
		c.pause = max(c.pause, gap)
	}
	c.arrivedAt = c.arrivedAt.Add(gap)
	return served
}

// stamped reports whether the receiver's timestamps have lately told how long ACKs wait.
func (c *serviceClock) stamped() bool { return c.arrivedAt < c.stampedUntil }

// serviceRate returns the average of a rate, which stands for its memory, and a delivery.
func serviceRate(rate units.Rate, delivered units.Bytes, served, minRTT time.Duration) units.Rate {
	memory := max(rateMemory, minRTT/2)
	return rate.Scale(float64(memory)/float64(memory+served)) + delivered.Per(memory+served)
}
