// Package emu emulates a link: a queue, a transmitter and a propagation delay,
// with seeded faults. The same code serves virtual and real time, because its
// caller supplies the clock.
package emu

import (
	"bytes"
	"cmp"
	"math/rand/v2"
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// A Link carries packets in one direction. It reads no clock and starts no
// goroutine, so a seed and a series of calls always give the same result.
// Its owner calls Receive until it returns false, then sleeps until Deadline
// or the next Send. Time must not run backwards from call to call.
// A Link is not safe for concurrent use.
type Link struct {
	cfg    Config
	events []Event // still to come, earliest first
	stats  Stats

	// Losses have a generator of their own, so that turning on another fault
	// leaves a seed's loss pattern as it was.
	lossRand, faultRand *rand.Rand
	inBurst             bool

	queue       []queued // queue[0] is being transmitted
	queuedBytes units.Bytes
	headSent    units.Instant // when queue[0] will have left

	origin  units.Instant // when the traces were at their Offset
	cursor  cursor
	channel *wifiChannel  // nil unless the link is WiFi
	fair    *fairQueue    // its queue, or SQM's
	tokens  units.Bucket  // the policer's
	paidAt  units.Instant // when the shaper's bucket is, or was, empty

	flight      []arrival // earliest first
	lastInOrder units.Instant
	distances   map[flowKey]time.Duration

	stallEnd, outageEnd units.Instant
}

type arrival struct {
	at  units.Instant
	pkt []byte
}

// A queued packet has been so since its time.
type queued = arrival

// New returns an idle link.
func New(cfg Config, seed uint64) *Link {
	events := slices.Clone(cfg.Schedule)
	slices.SortStableFunc(events, func(a, b Event) int { return cmp.Compare(a.At, b.At) })
	const longAgo = -units.Never
	l := &Link{
		cfg:         cfg,
		events:      events,
		lossRand:    rand.New(rand.NewPCG(seed, 1)),
		faultRand:   rand.New(rand.NewPCG(seed, 2)),
		lastInOrder: longAgo,
		distances:   map[flowKey]time.Duration{},
		stallEnd:    longAgo,
		outageEnd:   longAgo,
		paidAt:      longAgo,
	}
	if cfg.SQM {
		// The target leaves time for a packet on a slow link.
		l.fair = &fairQueue{limit: cfg.QueuePackets, separate: true, target: max(codelTarget, cfg.MeanRate().TimeFor(maxPacket))}
	}
	return l
}

// Send offers an IP packet to the link, which takes ownership of it.
func (l *Link) Send(now units.Instant, pkt []byte) {
	l.advance(now)
	size := units.Bytes(len(pkt))
	l.stats.PacketsOffered++
	l.stats.BytesOffered += size
	switch {
	case now < l.outageEnd:
		l.stats.OutageDrops++
	case l.cfg.MTU > 0 && len(pkt) > l.cfg.MTU:
		l.stats.MTUDrops++
	case l.channel != nil:
		l.channel.wake(now)
		l.fair.push(queued{now, pkt}, &l.stats)
	case l.fair != nil && len(l.queue) > 0:
		l.fair.push(queued{now, pkt}, &l.stats)
	case l.cfg.QueuePackets > 0 && len(l.queue) >= l.cfg.QueuePackets,
		l.cfg.QueueBytes > 0 && l.queuedBytes+size > l.cfg.QueueBytes:
		l.stats.QueueDrops++
	default:
		if l.cfg.MarkAbove > 0 && len(l.queue) > l.cfg.MarkAbove && markCongestion(pkt) {
			l.stats.Marked++
		}
		l.queue = append(l.queue, queued{now, pkt})
		l.queuedBytes += size
		if len(l.queue) == 1 {
			l.startHead(now)
		}
	}
}

// Receive returns the next packet that has arrived by now, if there is one.
func (l *Link) Receive(now units.Instant) ([]byte, bool) {
	l.advance(now)
	if len(l.flight) == 0 || l.flight[0].at > now {
		return nil, false
	}
	pkt := l.flight[0].pkt
	l.flight[0].pkt = nil
	l.flight = l.flight[1:]
	l.stats.PacketsDelivered++
	l.stats.BytesDelivered += units.Bytes(len(pkt))
	return pkt, true
}

// Deadline returns the earliest time at which a packet can arrive, or
// units.Never if the link is empty. Receive may still find nothing then, since
// a packet's fate is drawn only as it leaves the transmitter.
func (l *Link) Deadline() units.Instant {
	next := units.Never
	if len(l.flight) > 0 {
		next = l.flight[0].at
	}
	if l.channel != nil && l.fair.packets > 0 {
		next = min(next, l.channel.freeAt)
	}
	if len(l.queue) > 0 {
		next = min(next, l.headSent.Add(l.cfg.Delay))
		if len(l.events) > 0 {
			next = min(next, l.events[0].At)
		}
	}
	return next
}

// Stats returns the counts as of the last call that gave the time.
func (l *Link) Stats() Stats { return l.stats }

// Stall stops the transmitter and holds back arrivals for d. Nothing is lost
// unless the queue overflows.
func (l *Link) Stall(now units.Instant, d time.Duration) {
	l.Apply(Event{At: now, Kind: Stall, For: d})
}

// Outage drops all that the link holds, and all that it is offered for d.
func (l *Link) Outage(now units.Instant, d time.Duration) {
	l.Apply(Event{At: now, Kind: Outage, For: d})
}

// SetRate changes the rate, also for the rest of the packet being transmitted.
func (l *Link) SetRate(now units.Instant, r units.Rate) {
	l.Apply(Event{At: now, Kind: SetRate, Rate: r})
}

// SetDelay changes the one-way delay of packets yet to be transmitted.
// They do not overtake those already under way.
func (l *Link) SetDelay(now units.Instant, d time.Duration) {
	l.Apply(Event{At: now, Kind: SetDelay, Delay: d})
}

// Apply makes e happen, taking e.At as the present.
func (l *Link) Apply(e Event) {
	l.advance(e.At)
	l.apply(e)
}

// advance replays transmissions and scheduled events up to now in their true
// order, so that the outcome does not depend on how often the caller looks.
func (l *Link) advance(now units.Instant) {
	for len(l.events) > 0 && l.events[0].At <= now {
		e := l.events[0]
		l.events = l.events[1:]
		l.transmitUntil(e.At)
		l.apply(e)
	}
	l.transmitUntil(now)
}

func (l *Link) apply(e Event) {
	resume := max(e.At, l.stallEnd) // when the transmitter can next work
	switch e.Kind {
	case Stall:
		end := max(e.At.Add(e.For), l.stallEnd)
		l.headSent = l.headSent.Add(end.Sub(resume))
		l.stallEnd = end
		for i := l.arrivedBy(e.At); i < len(l.flight); i++ {
			l.flight[i].at = max(l.flight[i].at, end)
		}
	case Outage:
		l.outageEnd = max(l.outageEnd, e.At.Add(e.For))
		arrived := l.arrivedBy(e.At)
		l.stats.OutageDrops += int64(len(l.queue) + len(l.flight) - arrived)
		l.queue, l.queuedBytes = nil, 0
		if l.fair != nil {
			l.stats.OutageDrops += int64(l.fair.packets)
			*l.fair = fairQueue{limit: l.fair.limit, separate: l.fair.separate, target: l.fair.target}
		}
		l.flight = slices.Delete(l.flight, arrived, len(l.flight))
		l.lastInOrder = e.At
	case SetRate:
		if len(l.queue) > 0 && l.cfg.Capacity == nil {
			left := units.Bytes(len(l.queue[0].pkt))
			if l.cfg.Rate > 0 {
				left = l.cfg.Rate.Over(l.headSent.Sub(resume))
			}
			l.headSent = resume.Add(e.Rate.TimeFor(left))
		}
		l.cfg.Rate = e.Rate
	case SetDelay:
		l.cfg.Delay = e.Delay
	case Rewind:
		l.origin, l.cursor = e.At, cursor{}
		if l.channel != nil {
			l.channel.rewind(e.At)
		}
	}
}

// inTrace returns the time that the traces have at now.
func (l *Link) inTrace(now units.Instant) time.Duration {
	return max(0, now.Sub(l.origin)) + l.cfg.Offset
}

func (l *Link) startHead(now units.Instant) {
	start, size := max(now, l.stallEnd), units.Bytes(len(l.queue[0].pkt))
	switch rate, shaper := l.cfg.Rate, l.cfg.Shaper; {
	case l.cfg.Capacity != nil:
		l.headSent = l.origin.Add(l.cursor.send(l.cfg.Capacity, l.inTrace(start), size) - l.cfg.Offset)
	case shaper.Burst > 0:
		l.paidAt = max(l.paidAt, start.Add(-rate.TimeFor(shaper.Burst))).Add(rate.TimeFor(size))
		l.headSent = max(l.paidAt, start.Add(shaper.Peak.TimeFor(size)))
	default:
		l.headSent = start.Add(rate.TimeFor(size))
	}
}

func (l *Link) transmitUntil(now units.Instant) {
	if l.channel != nil {
		l.channel.advance(now)
	}
	for len(l.queue) > 0 && l.headSent <= now {
		p, sent := l.queue[0], l.headSent
		l.queue[0] = queued{}
		l.queue = l.queue[1:]
		l.queuedBytes -= units.Bytes(len(p.pkt))
		if l.fair != nil {
			if next, ok := l.fair.pop(sent, &l.stats); ok {
				l.queue, l.queuedBytes = append(l.queue, next), units.Bytes(len(next.pkt))
			}
		}
		if len(l.queue) > 0 {
			l.startHead(sent)
		}
		l.depart(sent, p)
	}
}

// depart decides the fate of a packet that has been transmitted.
func (l *Link) depart(sent units.Instant, p queued) {
	size, policer := units.Bytes(len(p.pkt)), l.cfg.Policer
	if l.cfg.Departed != nil {
		l.cfg.Departed(size, sent.Sub(p.at))
	}
	switch {
	case l.drawLoss():
		l.stats.RandomLosses++
	case policer.Rate > 0 && l.tokens.Level(sent, policer.Rate, policer.Burst) < size:
		l.stats.PolicerDrops++
	default:
		if policer.Rate > 0 {
			l.tokens.Take(size)
		}
		l.propagate(sent, p.pkt)
	}
}

func (l *Link) drawLoss() bool {
	if l.cfg.Burst.Loss > 0 {
		enter, leave := l.cfg.Burst.transitions()
		if l.inBurst {
			l.inBurst = !chance(l.lossRand, leave)
		} else {
			l.inBurst = chance(l.lossRand, enter)
		}
	}
	return chance(l.lossRand, l.cfg.Loss) || l.inBurst
}

func (l *Link) propagate(sent units.Instant, pkt []byte) {
	at := sent.Add(l.cfg.Delay)
	if l.cfg.Delays != nil {
		at = at.Add(l.cfg.Delays.at(l.inTrace(sent)))
	}
	if l.cfg.Jitter > 0 {
		at = at.Add(time.Duration(l.faultRand.Int64N(int64(l.cfg.Jitter))))
	}
	at = max(at, l.lastInOrder)
	if chance(l.faultRand, l.cfg.Reorder) {
		l.stats.Reordered++
		at = at.Add(l.cfg.ReorderDelay)
	} else {
		l.lastInOrder = at
	}
	at = at.Add(l.distance(pkt))
	i := l.arrivedBy(at)
	l.flight = slices.Insert(l.flight, i, arrival{at, pkt})
	if chance(l.faultRand, l.cfg.Duplicate) {
		l.stats.Duplicated++
		l.flight = slices.Insert(l.flight, i+1, arrival{at, bytes.Clone(pkt)})
	}
}

func (l *Link) distance(pkt []byte) time.Duration {
	const tcp = 6
	if len(l.cfg.Distances) == 0 {
		return 0
	}
	key := keyOf(pkt)
	if _, known := l.distances[key]; !known && key[0] == tcp {
		l.distances[key] = l.cfg.Distances[len(l.distances)%len(l.cfg.Distances)]
	}
	return l.distances[key]
}

// arrivedBy returns how many packets in flight are due at or before t. It
// searches from the back, where nearly every new packet belongs.
func (l *Link) arrivedBy(t units.Instant) int {
	i := len(l.flight)
	for i > 0 && l.flight[i-1].at > t {
		i--
	}
	return i
}

func chance(r *rand.Rand, p float64) bool { return p > 0 && r.Float64() < p }
