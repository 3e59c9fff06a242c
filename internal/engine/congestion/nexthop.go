package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// pacerLinger is how long a NextHopPacer stays in charge after it was last needed.
const pacerLinger = 2 * time.Second

// A NextHopPacer paces the sum of several Paths that begin with the same link. Left to
// themselves they would take each other for cross traffic, and fill its queue.
//
// It runs a Delay of its own on their deliveries. As their round trips differ, it
// takes from each sample only the time spent in queues, and adds that to one
// fixed round trip. It sets a rate and no window: each Path keeps its own.
type NextHopPacer struct {
	delay *Delay // nil while at most one Path is busy
	until units.Instant
	mss   units.Bytes

	base, queue time.Duration
	sendAt      units.Instant
	starved     bool
	saved       time.Duration

	// The round in hand.
	start     units.Instant
	delivered units.Bytes
	holding   bool // the pacer has held a sender back
	lastRate  units.Rate
}

// Engage says that several Paths are busy. Together they have flight bytes
// outstanding, over a round trip of up to rtt.
func (t *NextHopPacer) Engage(now units.Instant, mss, flight units.Bytes, rtt, target time.Duration) {
	if t.delay == nil {
		rtt = max(rtt, shortestRound)
		start := Start{MSS: mss, RTT: rtt, DelayTarget: target, Window: max(10, int(flight/mss))}
		*t = NextHopPacer{delay: NewDelay(now, start), mss: mss, base: rtt, start: now}
		t.delay.heldBack, t.delay.mixed = 2*mss, true
	}
	t.until = now.Add(pacerLinger)
}

// SetCrossTraffic is like Delay's.
func (t *NextHopPacer) SetCrossTraffic(rate CrossRates) {
	if t.delay != nil {
		t.delay.SetCrossTraffic(rate)
	}
}

// Backlog is like Delay's.
func (t *NextHopPacer) Backlog(now units.Instant, answer units.Bytes) {
	if t.delay != nil {
		t.delay.Backlog(now, answer)
	}
}

// Release makes the pacer forget the link.
func (t *NextHopPacer) Release() { t.delay = nil }

// Engaged reports whether several Paths have lately been busy.
func (t *NextHopPacer) Engaged() bool { return t.delay != nil }

// Allowance is like a Path's.
func (t *NextHopPacer) Allowance(now units.Instant) (n units.Bytes, retry units.Instant) {
	if now >= t.until {
		t.delay = nil
	}
	switch {
	case !t.paces():
		return maxWindow, now
	case now < t.sendAt:
		t.holding = true
		return 0, t.sendAt
	}
	return t.rate().Over(quantumTime) + t.mss, now
}

// paces reports whether the link has been found full. Until then the Paths search for it by themselves: one
// search for them all would begin with a single flow's window, whatever they know of the link.
func (t *NextHopPacer) paces() bool { return t.delay != nil && t.delay.measured }

func (t *NextHopPacer) rate() units.Rate {
	rate, _ := t.delay.Pacing()
	return min(rate, t.delay.Window().Per(t.base+t.queue))
}

// Sent records that n bytes left.
func (t *NextHopPacer) Sent(now units.Instant, n units.Bytes) {
	if !t.paces() {
		return
	}
	if t.starved {
		t.saved, t.starved = min(t.saved+max(0, now.Sub(t.sendAt)), t.base), false
	}
	gap := t.rate().TimeFor(n)
	free := min(gap, t.saved)
	t.saved, t.sendAt = t.saved-free, max(t.sendAt, now.Add(-pacingSlack)).Add(gap-free)
}

// Starved says that a Path which was busy has sent all it had. The rate may be no more than what bursts of data
// have come to, so the idle time that follows is saved up, for as much as a window.
func (t *NextHopPacer) Starved() { t.starved = true }

func (t *NextHopPacer) onAck(from *Ack, minRTT time.Duration) {
	if t.delay == nil {
		return
	}
	a := Ack{Now: from.Now, Delivered: from.Delivered, Packets: from.Packets, Lost: from.Lost, WindowLimited: t.holding, Stamped: from.Stamped, Prompt: from.Prompt}
	if from.RTT > 0 {
		// A flow that began behind a queue takes it for part of its path, so one sample says little.
		t.queue += (max(0, from.RTT-from.Reverse-minRTT) - t.queue) / 8
		a.RTT = t.base + t.queue
	}
	t.delivered += a.Delivered
	if elapsed := a.Now.Sub(t.start); elapsed >= t.base+t.queue {
		t.lastRate = t.delivered.Per(elapsed)
		a.NewRound, a.Rate, a.AppLimited = true, t.lastRate, !t.holding && !t.delay.queued(t.base+t.queue)
		a.RateSince = t.start
		t.start, t.delivered, t.holding = a.Now, 0, false
	}
	a.InFlight = t.lastRate.Over(t.base + t.queue)
	t.delay.OnAck(&a)
}
