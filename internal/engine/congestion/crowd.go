package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// A new flow is steered loosely, so that it is not held up. This file keeps many that begin
// together from adding up to a long queue.

// crowdedQueue, in targets, is where new flows are given no more than old ones.
const crowdedQueue = 3.5

// browserConnections is how many a browser opens to one server.
const browserConnections = 6

// room returns how much of what is beyond the law may be given to a flow: all while the queue is within
// the target, and none from crowdedQueue on. A queue that others keep does not count, nor one on a link that is not yet full.
func (s *Steering) room(now units.Instant) float64 {
	if s.cross.competing || s.ramp.grows {
		return 1
	}
	queue := s.Estimate(now).Queue
	if s.dueAt > s.stalledAt {
		// Data keeps coming, and none of it is an answer. That is known long before a long queue's first sample.
		queue = max(queue, min(now, s.heardAt).Sub(s.dueAt))
	}
	targets := float64(queue) / float64(max(s.allowance(), s.target()))
	return min(max(0, (crowdedQueue-targets)/(crowdedQueue-1)), 1)
}

// expect says when a mark would be answered if there were no queue.
func (s *Steering) expect(at units.Instant) {
	if s.dueAt <= s.stalledAt || at < s.dueAt {
		s.dueAt = at
	}
}

// excuse takes back what expect has said.
func (s *Steering) excuse(at units.Instant) {
	if s.dueAt == at {
		s.dueAt = 0
	}
}

// Lend returns how much further a first flight may reach, which has been allowed so much. Some senders begin
// with four times the usual window. A link can take that from a browser's connections, or from as many as fill its round trip, but not from dozens.
func (s *Steering) Lend(now units.Instant, reach units.Bytes) units.Bytes {
	const least = browserConnections * maxCredit * 3 / 4 // the usual window is the rest
	depth := max(least, s.rate.Over(max(rateMemory, s.minRTT)))
	n := max(0, min(maxCredit-reach, s.loans.Level(now, depth.Per(time.Second), depth)))
	s.loans.Take(n)
	return n
}

// assure returns how much of the credit for an answer is to stand whatever the queue. Where a radio fades, a page
// comes in time only if its objects wait in that queue. There is enough for a browser's connections at once.
func (s *Steering) assure(now units.Instant, wanted units.Bytes) units.Bytes {
	n := max(0, min(wanted, s.answers.Level(now, s.mean.rate(), browserConnections*maxCredit)))
	s.answers.Take(n)
	return n
}

// A ramp tells whether a link delivers more with each round trip, and so is not full. What then looks like a queue is
// a burst of slow start, or a sender without timestamps that has yet to use its window: its answer to a mark is late either way.
type ramp struct {
	start       units.Instant // of the round in hand
	bytes       units.Bytes
	best        units.Rate // of the rounds since the link was idle
	grew, grows bool       // the last round, and the one in hand so far
}

func (r *ramp) add(now units.Instant, n units.Bytes, rtt time.Duration) {
	const share = 0.9 // of a round trip, so that no round has the starts of two flights
	length, elapsed := scale(max(rtt, leastSteeringTarget), share), now.Sub(r.start)
	switch {
	case elapsed >= length+idleTime || r.start == 0:
		*r = ramp{start: now, grew: true, grows: true}
	case elapsed >= length:
		rate := r.bytes.Per(elapsed)
		*r = ramp{start: now, best: max(rate, r.best), grew: rate >= r.best.Scale(searchGrowth)}
	default:
		r.grows = r.grew && r.bytes > r.best.Over(elapsed).Scale(searchGrowth)+n
	}
	r.bytes += n
}

// Carried takes all data that comes in by the link, a flow's first segments too, and that flow's lowest round trip.
func (s *Steering) Carried(now units.Instant, n units.Bytes, rtt time.Duration) {
	s.ramp.add(now, n, max(rtt, s.minRTT))
}

// A senderCount is the number of flows that have sent in this period of rateMemory, and in the last.
type senderCount struct {
	period int64
	counts [2]int
}

// add counts a flow, unless the period that it was last counted in is this one.
func (c *senderCount) add(now units.Instant, countedIn *int64) {
	if c.get(now); *countedIn != c.period {
		*countedIn = c.period
		c.counts[0]++
	}
}

func (c *senderCount) get(now units.Instant) int {
	switch period := int64(now.Sub(0)/rateMemory) + 1; {
	case period == c.period+1:
		*c = senderCount{period, [2]int{0, c.counts[0]}}
	case period > c.period:
		*c = senderCount{period: period}
	}
	return max(1, c.counts[0], c.counts[1])
}
