package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

// A receiver feeds a serviceClock an ACK for every two segments.
type receiver struct {
	clock serviceClock
	now   units.Instant
	rate  units.Rate
}

const (
	ackBytes = 2000
	ackGap   = 2 * time.Millisecond
	ackRate  = 8 * units.Mbit
)

// ack comes after a gap, and has spent so long in queues.
func (r *receiver) ack(gap, reverse time.Duration) {
	r.now = r.now.Add(gap)
	a := &Ack{Now: r.now, Delivered: ackBytes, RTT: 40*time.Millisecond + reverse, Reverse: reverse, Stamped: true}
	r.rate = serviceRate(r.rate, a.Delivered, r.clock.advance(a, r.rate, ackBytes/2), 40*time.Millisecond)
}

func (r *receiver) acks(n int, gap time.Duration) {
	for range n {
		r.ack(gap, 0)
	}
}

func (r *receiver) share() float64 { return float64(r.rate) / float64(ackRate) }

func TestAPauseCostsLittleOfTheRate(t *testing.T) {
	for _, pause := range []time.Duration{100 * time.Millisecond, 5 * time.Second} {
		r := receiver{rate: ackRate}
		r.acks(500, ackGap)
		r.ack(pause, 0)
		assert.InDelta(t, 0.89, r.share(), 0.01)
	}
}

func TestPausesInARowAreAFade(t *testing.T) {
	r := receiver{rate: ackRate}
	r.acks(500, ackGap)
	r.acks(8, 100*ackGap)
	assert.Less(t, r.share(), 0.02)
}

func TestALinkThatAlwaysDeliversInBurstsShowsItsTrueRate(t *testing.T) {
	for _, perBurst := range []int{5, 20, 50} {
		r := receiver{rate: ackRate}
		var mean float64
		for range 100 {
			r.ack(time.Duration(perBurst)*ackGap, 0)
			lowest := r.share()
			r.acks(perBurst-1, 0)
			mean = (lowest + r.share()) / 2
		}
		assert.InDelta(t, 1.1, mean, 0.25, "%d ACKs in a burst", perBurst)
	}
}

func TestACKsThatWereHeldUpDoNotMoveTheRate(t *testing.T) {
	const held = 100
	r := receiver{rate: ackRate}
	r.acks(500, ackGap)
	r.ack(held*ackGap, (held-1)*ackGap)
	for i := held - 2; i >= 0; i-- {
		r.ack(0, time.Duration(i)*ackGap)
		assert.InDelta(t, 1, r.share(), 0.001)
	}
}

// After a timeout, the first of them is for data that was sent twice, and tells nothing.
func TestHeldUpACKsBehindOneWithoutTimestampsDoNotMoveTheRate(t *testing.T) {
	const held = 100
	for _, stall := range []time.Duration{held * ackGap, time.Second, 10 * time.Second} {
		r := receiver{rate: ackRate}
		r.acks(500, ackGap)
		r.now = r.now.Add(stall)
		r.clock.advance(&Ack{Now: r.now, Delivered: ackBytes}, r.rate, ackBytes/2)
		for i := range held - 1 {
			r.ack(0, stall-time.Duration(i+2)*ackGap)
		}
		assert.InDelta(t, 1, r.share(), 0.001, stall)
	}
}

func TestAnACKWithoutTimestampsDoesNotMoveTheClock(t *testing.T) {
	const reverse = 300 * time.Millisecond
	r := receiver{rate: ackRate, now: units.Instant(time.Second)}
	for range 500 {
		r.ack(ackGap, reverse)
	}
	r.clock.advance(&Ack{Now: r.now, Delivered: 100, RTT: reverse}, r.rate, ackBytes/2)
	assert.True(t, r.clock.stamped())
	for range 200 {
		r.ack(ackGap, reverse)
		assert.InDelta(t, 1, r.share(), 0.01)
	}
}

func TestIdleTimeIsNoPause(t *testing.T) {
	r := receiver{rate: ackRate}
	r.acks(500, ackGap)
	r.now = r.now.Add(10 * time.Second)
	r.clock.advance(&Ack{Now: r.now, Delivered: ackBytes, AppLimited: true}, r.rate, ackBytes/2)
	r.acks(10, ackGap)
	r.ack(time.Second, 0)
	assert.InDelta(t, 0.89, r.share(), 0.01)
}
