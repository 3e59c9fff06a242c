package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const inflowMSS = 1448

// steadyInflow returns the only flow of a link that varies, with as much queue as the law keeps.
func steadyInflow() *Inflow {
	const rate, rtt = units.Mbit, 70 * time.Millisecond
	s := &Steering{rateFilter: rateFilter{mss: inflowMSS, rate: rate, jitter: time.Second}, minRTT: rtt, share: 1, queue: steeringTarget}
	return &Inflow{link: s, mss: inflowMSS, rate: rate, minRTT: rtt, queue: steeringTarget, offered: Offer{Stamped: true}}
}

func TestWithoutTimestampsAWindowCoversPartOfAVaryingLinksJitter(t *testing.T) {
	for jitter, more := range map[time.Duration]time.Duration{time.Millisecond: 0, 60 * time.Millisecond: 20 * time.Millisecond, time.Second: 40 * time.Millisecond} {
		f := steadyInflow()
		f.link.jitter = jitter
		stamped := f.Window(0, 0)
		f.offered.Stamped = false
		assert.InDelta(t, int(f.rate.Over(more)), int(f.Window(0, 0)-stamped), 2, jitter)
	}
}

func TestADrainOfAVaryingLinkEndsOnceItsQueueHasGone(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		lasted, queue time.Duration
		goesOn        bool
	}{{200 * ms, 0, false}, {200 * ms, steeringTarget, true}, {70 * ms, 0, true}} {
		s, from := steadyInflow().link, units.Instant(0).Add(time.Second)
		s.drainFrom, s.drainUntil, s.rateAt, s.check.at = from, from.Add(3*time.Second), from, from
		now := from.Add(c.lasted)
		s.observe(arrival{rateSample: rateSample{now: now, since: from, rate: s.rate, minRTT: s.minRTT}, queue: c.queue, share: 1})
		assert.Equal(t, c.goesOn, s.draining(now), "%+v", c)
	}
}

func TestAnInflowsWindowCoversWhatTheQueueLacksIfTheLinkVaries(t *testing.T) {
	f := steadyInflow()
	full := f.Window(0, 0)
	f.queue = 0
	assert.InDelta(t, int(f.rate.Over(steeringTarget)), int(f.Window(0, 0)-full), 2)

	f.link.jitter = time.Millisecond
	empty := f.Window(0, 0)
	f.queue = steeringTarget
	assert.Equal(t, empty, f.Window(0, 0))
}

func TestAPacedSenderGetsMoreUntilTheQueueIsLong(t *testing.T) {
	f := steadyInflow()
	usual := f.Window(0, 0)
	for i := range 400 {
		now := f.rateAt.Add(20 * time.Millisecond)
		f.observeUse(now, i%3 != 0)
		f.rateAt = now
	}
	assert.Greater(t, f.Window(0, 0), usual+f.rate.Over(2*steeringTarget))
	f.link.queue = scale(steeringTarget, crowdedQueue)
	assert.Equal(t, usual, f.Window(0, 0))
}

func TestARepeatFromBehindALongQueueIsNoLoss(t *testing.T) {
	f := steadyInflow()
	f.queue = time.Second
	f.Repeated()
	assert.Less(t, f.Window(0, 0), units.Bytes(lossySegments*inflowMSS))
	f.queue = steeringTarget
	f.Repeated()
	assert.EqualValues(t, lossySegments*inflowMSS, f.Window(0, 0))
}

func TestAnswersKeepTheirCreditBehindALongQueueUntilTheBudgetEnds(t *testing.T) {
	link := steadyInflow().link
	link.queue = time.Second
	var gained []units.Bytes
	for range 8 {
		f := steadyInflow()
		f.link = link
		before := f.Window(0, units.MiB)
		f.Asked(0)
		gained = append(gained, f.Window(0, units.MiB)-before)
	}
	assert.Equal(t, []units.Bytes{maxCredit, maxCredit, maxCredit, maxCredit, maxCredit, maxCredit, 0, 0}, gained)
}

func TestLoansEndWithTheBudgetHoweverTheRateFalls(t *testing.T) {
	for rtt, budget := range map[time.Duration]time.Duration{20 * time.Millisecond: rateMemory, 600 * time.Millisecond: 600 * time.Millisecond} {
		s := &Steering{rateFilter: rateFilter{rate: 20 * units.Mbit}, minRTT: rtt}
		var lent units.Bytes
		for range 100 {
			lent += s.Lend(0, 0)
		}
		assert.Equal(t, s.rate.Over(budget), lent)
		s.rate /= 10
		assert.Zero(t, s.Lend(0, 0))
	}
}

// Linux fills a window to the byte, and pushes each packet of several segments.
func TestAShortSegmentIsNoPauseIfItFillsTheWindow(t *testing.T) {
	const window, rtt = 10*inflowMSS + 300, 70 * time.Millisecond
	for _, stamped := range []bool{false, true} {
		for sent, sampled := range map[units.Bytes]bool{window: true, window / 2: false} {
			now, edge := units.Instant(0).Add(time.Second), packet.SeqOf(0).Add(window)
			f := new(Steering).Join(now, inflowMSS, rtt, Offer{Edge: edge, Stamped: stamped})
			seg := packet.Segment{Header: packet.Header{Flags: packet.ACK | packet.PSH}, Payload: make([]byte, sent)}
			f.Arrived(now, &seg, Offer{Edge: packet.SeqOf(0).Add(sent), Stamped: stamped})
			f.Offered(now, Offer{Edge: edge.Add(window), Stamp: 1, Stamped: stamped})
			f.Arrived(now.Add(3*rtt), &seg, Offer{Edge: edge.Add(1), Stamp: 1, Stamped: stamped})
			assert.Equal(t, sampled, f.link.rate > 0, "%v sent, timestamps %v", sent, stamped)
		}
	}
}
