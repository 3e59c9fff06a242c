package wireless

import (
	"cmp"
	"time"

	"pepd/bundler"
	"pepd/config"
	"pepd/internal/engine/units"
)

// No window counts the copies that thin flows send. This file says how many a radio has room for.

const (
	// crowdedQueue is the delay that counts as congestion. It is more than a
	// delayed ACK can explain.
	crowdedQueue = 50 * time.Millisecond
	// busyQueue is the delay that may be congestion, if most traffic is not ours.
	busyQueue = 8 * time.Millisecond
	// crowdedLoss is the loss from which it is taken to be. A queue of small
	// packets overflows while it is still short in time.
	crowdedLoss = 0.07
	// A link is full while a queue stands of fullQueue and fullBytes. On a light load, delay is the radio's own jitter.
	fullQueue, fullBytes = 2 * time.Millisecond, 750

	// budgetShare is the part of a station's rate that redundancy may take when
	// the link has no budget of its own.
	budgetShare = 0.25
	// budgetBurst is how much of a budget may be saved up.
	budgetBurst = 250 * time.Millisecond
	// A link whose rate is unknown may be all but full with unknownSegments in flight.
	unknownSegments = 8
)

// A copyLimit is congestion control for copies. Without it they would all come back at once whenever
// the queue had gone, and multiply the load before the next one showed.
type copyLimit struct {
	rate             units.Rate // at crowdedAt
	crowdedAt, cutAt units.Instant
	bucket           units.Bucket
}

// at returns the limit on a link that sends at that rate.
func (c *copyLimit) at(now units.Instant, sending units.Rate) units.Rate {
	const growth, growthShare = 128 * units.Kbit, 0.1 // in a second
	return c.rate + (growth + sending.Scale(growthShare)).Scale(now.Sub(c.crowdedAt).Seconds())
}

// backOff halves the limit, unless it has just done so, and keeps it from growing.
func (c *copyLimit) backOff(now units.Instant, sending units.Rate) {
	const cutGap = 100 * time.Millisecond
	if c.crowdedAt == 0 {
		c.rate = sending
	}
	if now.Sub(c.cutAt) > cutGap {
		c.rate, c.cutAt = min(c.at(now, sending), sending)/2, now
	}
	c.crowdedAt = now
}

// take reports whether n bytes are within the limit, and counts them if so. There is none until the first back-off.
func (c *copyLimit) take(now units.Instant, sending units.Rate, n units.Bytes) bool {
	if c.crowdedAt == 0 {
		return true
	}
	if !holds(now, &c.bucket, c.at(now, sending), n) {
		return false
	}
	c.bucket.Take(n)
	return true
}

// limitCopies backs off if a thin flow's ACK finds the radio crowded.
func (g *Leg) limitCopies(now units.Instant) {
	if st := g.peer.station; g.bundler.Thin() && (*bundlerRadio)(g).Load() == bundler.Crowded {
		st.copies.backOff(now, st.link.outbound.total)
	}
}

// A bundlerRadio is a Leg as its bundler.Radio.
type bundlerRadio Leg

func (m *bundlerRadio) Losses() (station, link *bundler.Loss) {
	return &m.peer.station.loss, &m.peer.station.link.loss
}

// Load takes a full link for a crowded one if no bulk flow gives way, as copies would only delay their own kind.
func (m *bundlerRadio) Load() bundler.Load {
	load := (*Leg)(m).load()
	if load == bundler.Full && !m.peer.station.link.hasBulk(m.now) {
		return bundler.Crowded
	}
	return load
}

func (g *Leg) load() bundler.Load {
	e := g.peer.estimate()
	if g.peer.shared == nil {
		e.RTT, e.Queue = g.conn.MinRTT(), g.conn.RTT()-g.conn.MinRTT()
	}
	l := g.peer.station.link
	busy := l.outbound.mostly && g.conn.RTT()-g.conn.MinRTT() > busyQueue
	switch {
	case e.Congested || e.Queue > max(crowdedQueue, e.RTT/4) || busy && l.loss.Rate() > crowdedLoss:
		return bundler.Crowded
	case busy:
		return bundler.Busy
	case (e.Sure || g.peer.shared != nil && l.hasBulk(g.now)) && e.Queue > fullQueue && l.outbound.total.Over(e.Queue) > fullBytes:
		return bundler.Full
	}
	return bundler.Clear
}

// Spend takes n bytes from the budget and from the limit, if they are in both. There is no budget until the
// rate is known, but large copies then go only while little else is in flight.
func (m *bundlerRadio) Spend(now units.Instant, n units.Bytes) bool {
	st, l := m.peer.station, m.peer.station.link
	budget, rate := &l.budget, l.cfg.RedundancyBudget
	if rate == 0 {
		budget, rate = &st.budget, cmp.Or(st.rate, l.cfg.Rate).Scale(budgetShare)
	}
	if rate > 0 && !holds(now, budget, rate, n) {
		return false
	}
	mss, inFlight := m.conn.SegmentSize(), m.peer.path.InFlight()
	if m.bundler.Thin() {
		inFlight -= m.conn.Flight().Len() // that comes of a long path, as a thin flow's rate is bounded
	}
	risky := rate == 0 && n > mss/2 && inFlight > unknownSegments*mss
	if m.policy.Thin.Redundancy == config.RedundancyAuto && (risky || !st.copies.take(now, l.outbound.total, n)) {
		return false
	}
	if rate > 0 {
		budget.Take(n)
	}
	return true
}

func holds(now units.Instant, b *units.Bucket, rate units.Rate, n units.Bytes) bool {
	return b.Level(now, rate, max(rate.Over(budgetBurst), n)) >= n
}
