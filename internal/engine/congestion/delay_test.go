package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
)

func TestALoweredWindowIsHeldThroughTheRecovery(t *testing.T) {
	const segment, idleRTT, perRound = 1000, 100 * time.Millisecond, 100
	var now units.Instant
	d := NewDelay(now, Start{MSS: segment, RTT: idleRTT})
	round := func(rtt time.Duration, recovering bool) {
		for i := range perRound {
			now = now.Add(idleRTT / perRound)
			d.OnAck(&Ack{
				Now: now, Delivered: segment, Packets: 1, RTT: rtt, NewRound: i == 0, Recovering: recovering,
				Rate: units.Bytes(perRound * segment).Per(idleRTT), RateSince: now.Add(-idleRTT),
			})
		}
	}
	for range 6 {
		round(idleRTT, false)
	}
	require.Equal(t, track, d.phase)
	half := d.Window() / 2
	d.SetWindows(half, half)
	round(5*idleRTT, true) // the ACKs that a stall has held up
	assert.Equal(t, half, d.Window())
	round(idleRTT, false)
	assert.Greater(t, d.Window(), half*3/2)
}

// The host acknowledges every segment, and every round trip is 40 ms longer than the handshake's.
func TestOnlyBunchedDelayIsSpread(t *testing.T) {
	const segment, lowestRTT, rtt, perRound = 1000, 20 * time.Millisecond, 60 * time.Millisecond, 60
	spread := func(bunch int) time.Duration {
		var now units.Instant
		d := NewDelay(now, Start{MSS: segment, RTT: lowestRTT})
		for i := range 3 * perRound {
			if i%bunch == 0 {
				now = now.Add(rtt / perRound * time.Duration(bunch))
			}
			d.OnAck(&Ack{
				Now: now, Delivered: segment, Packets: 1, RTT: rtt, NewRound: i%perRound == 0, InFlight: perRound * segment,
				Rate: units.Bytes(perRound * segment).Per(rtt), RateSince: now.Add(-rtt),
			})
		}
		return d.idleRTT() - lowestRTT
	}
	assert.Zero(t, spread(1))
	assert.InDelta(t, rtt-lowestRTT-wifiWait-shortestRound-2*time.Millisecond+maxSwing, spread(5), float64(time.Millisecond))
}

func TestASlowLinkWhoseLossHasAllMetAQueueIsOverdrawnByTwoSegments(t *testing.T) {
	const segment = 1448
	most := func(rate units.Rate, met queueMet) (segments units.Bytes) {
		d := NewDelay(0, Start{MSS: segment, RTT: 400 * time.Millisecond})
		d.rate, d.cwnd = rate, 6*segment
		d.loss.observe(20, 2, met)
		for segments = 6; ; segments++ {
			if _, _, allowed := d.overdraft(segments * segment); !allowed {
				return segments
			}
		}
	}
	assert.EqualValues(t, 8, most(128*units.Kbit, longQueue))
	assert.EqualValues(t, lossySegments, most(128*units.Kbit, noQueue))
	assert.EqualValues(t, lossySegments, most(3*units.Mbit, longQueue))
}

// A round trip in a fade takes seconds, and a drain and the round after it are three.
func TestTheRateFollowsAFadeThatMeetsADrain(t *testing.T) {
	const segment, idleRTT, perRound = 1000, 100 * time.Millisecond, 20
	for name, roundsBefore := range map[string]int{"in it": 0, "just after it": drainRounds} {
		var now units.Instant
		d := NewDelay(now, Start{MSS: segment, RTT: idleRTT})
		round := func(rtt time.Duration) {
			since := now.Add(-idleRTT)
			for i := range perRound {
				now = now.Add(rtt / perRound)
				d.OnAck(&Ack{
					Now: now, Delivered: segment, Packets: 1, RTT: now.Sub(since) - idleRTT/perRound*time.Duration(i+1), NewRound: i == 0,
					Rate: units.Bytes(perRound * segment).Per(now.Sub(since)), RateSince: since,
				})
			}
		}
		for range 6 {
			round(idleRTT)
		}
		before := d.rate
		d.startDrain()
		for range roundsBefore {
			round(idleRTT)
		}
		require.Equal(t, before, d.rate, name)
		round(50 * idleRTT)
		assert.Less(t, d.rate, before/10, name)
		assert.LessOrEqual(t, d.Window(), d.law(), name)
	}
}
