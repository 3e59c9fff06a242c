package wireless_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// On these paths nearly every packet of a busy flow is late, behind one that the radio has had to repeat.

func TestJitterIsNotTakenForAQueue(t *testing.T) {
	const ms = time.Millisecond
	type transfers func(*testing.T, *sim.World) []*sim.Socket
	sent := func(hosts ...uint8) transfers {
		return func(t *testing.T, w *sim.World) []*sim.Socket { return downloads(t, w, hosts...) }
	}
	steered := func(senders ...sim.Stack) transfers {
		return func(t *testing.T, w *sim.World) []*sim.Socket { return inflows(t, w, senders...) }
	}
	for name, c := range map[string]struct {
		start   transfers
		steered bool
	}{
		"a download":             {sent(0), false},
		"three hosts":            {sent(0, 1, 2), false},
		"a steered flow":         {steered(sim.Stack{}), true},
		"one without timestamps": {steered(sim.Stack{NoTimestamps: true}), true},
		"four steered flows":     {steered(make([]sim.Stack, 4)...), true},
	} {
		for _, rtt := range []time.Duration{4 * ms, 40 * ms} {
			for _, jitter := range []time.Duration{20 * ms, 60 * ms} {
				for _, bothWays := range []bool{false, true} {
					t.Run(fmt.Sprint(name, " ", rtt, " ", jitter, " ", bothWays), func(t *testing.T) {
						t.Parallel()
						p := path{rate: 20 * units.Mbit, rtt: rtt, wiredRTT: 10 * ms, queue: 1000}
						radio := emu.Config{Rate: p.rate, Delay: rtt / 2, Jitter: jitter, QueuePackets: p.queue}
						cfg := simtest.Over(radio, p.wiredRTT, simtest.Settings(t, ""), 1)
						longest := 2 * jitter
						acks := &cfg.Up
						if c.steered {
							acks = &cfg.Down
						}
						if !bothWays {
							acks.Jitter, longest = 0, jitter
						}
						var totals [3]float64
						var delays sim.Latencies
						for i := range totals {
							cfg.Seed = uint64(i + 1)
							w := simtest.Start(t, cfg)
							receivers := c.start(t, w)
							w.Run(3 * time.Second)
							_, total, delay := p.beside(w, receivers...)
							totals[i] = total
							delays.Add(delay)
						}
						slices.Sort(totals[:])
						assert.Greater(t, totals[1], 0.92, "the median")
						assert.Less(t, delays.Percentile(50), longest+jitter+100*ms)
					})
				}
			}
		}
	}
}

// The rate varies too little for a margin, and the mean delay is too small for much of a spread.
func TestALittleJitterDoesNotStarveAShortPath(t *testing.T) {
	const ms = time.Millisecond
	for _, hosts := range [][]uint8{{0}, {0, 1, 2}} {
		for _, rtt := range []time.Duration{4 * ms, 15 * ms} {
			for seed := range uint64(3) {
				p := path{rate: 20 * units.Mbit, rtt: rtt, wiredRTT: 10 * ms, queue: 1000}
				cfg := simtest.Over(emu.Config{Rate: p.rate, Delay: rtt / 2, QueuePackets: p.queue}, p.wiredRTT, simtest.Settings(t, ""), seed+1)
				cfg.Down.Jitter = 10 * ms
				w := simtest.Start(t, cfg)
				receivers := downloads(t, w, hosts...)
				w.Run(8 * time.Second)
				_, total := p.shares(w, 5*time.Second, receivers...)
				assert.Greater(t, total, 0.9, "%d hosts, %v, seed %d", len(hosts), rtt, seed+1)
			}
		}
	}
}

// Each flow's window is then two or three segments.
func TestALittleJitterDoesNotStarveSteeredFlows(t *testing.T) {
	const ms = time.Millisecond
	for _, p := range []path{
		{rate: 20 * units.Mbit, rtt: 4 * ms, jitter: 5 * ms}, {rate: 20 * units.Mbit, rtt: 4 * ms, jitter: 10 * ms},
		{rate: 4 * units.Mbit, rtt: 15 * ms, jitter: 10 * ms}, {rate: 4 * units.Mbit, rtt: 15 * ms, jitter: 20 * ms},
	} {
		cfg := simtest.Over(emu.Config{Rate: p.rate, Delay: p.rtt / 2, QueuePackets: 1000}, 10*ms, simtest.Settings(t, ""), 1)
		cfg.Up.Jitter = p.jitter
		w := simtest.Start(t, cfg)
		receivers := inflows(t, w, make([]sim.Stack, 4)...)
		w.Run(20 * time.Second) // the flows' lowest round trips have the first queue in them until then
		_, total := p.shares(w, 10*time.Second, receivers...)
		assert.Greater(t, total, 0.9, "%+v", p)
	}
}

func TestJitterThatEndsLeavesNoQueue(t *testing.T) {
	const jitterTime = 10 * time.Second
	delays := make(emu.Delays, 6000) // of 10 ms each
	for i := range int(jitterTime / (10 * time.Millisecond)) {
		delays[i] = time.Duration(i*7%11) * 5 * time.Millisecond
	}
	for _, steered := range []bool{false, true} {
		p := bloatPath
		cfg := simtest.Over(emu.Config{Rate: p.rate, Delay: p.rtt / 2, Delays: delays, QueuePackets: p.queue}, p.wiredRTT, simtest.Settings(t, ""), 1)
		w := simtest.Start(t, cfg)
		var receivers []*sim.Socket
		if steered {
			receivers = inflows(t, w, sim.Stack{})
		} else {
			receivers = downloads(t, w, 0)
		}
		w.Run(jitterTime + 16*time.Second) // two routine drains
		_, total, queue := p.beside(w, receivers...)
		assert.Greater(t, total, 0.95)
		assert.Less(t, queue, p.rtt*3/4)
	}
}

// In one run of some twenty a moment passes for congestion, and copies take seconds to come back.
func TestJitterDoesNotStopCopies(t *testing.T) {
	p := thinPath
	for _, jitter := range []time.Duration{5 * time.Millisecond, 10 * time.Millisecond, 20 * time.Millisecond} {
		radio := emu.Config{Rate: p.rate, Delay: p.rtt / 2, Jitter: jitter, QueuePackets: p.queue, Loss: p.loss}
		var tails []time.Duration
		for seed := range uint64(3) {
			w := simtest.Start(t, simtest.Over(radio, p.wiredRTT, simtest.Settings(t, ""), seed+1))
			simtest.Streams(t, w, 20, sim.Dial{}, 120, 30*time.Millisecond, 3*time.Second) // to learn the loss
			tails = append(tails, simtest.Streams(t, w, 20, sim.Dial{}, 120, 30*time.Millisecond, 12*time.Second).Percentile(99))
		}
		slices.Sort(tails)
		assert.Less(t, tails[1], p.oneWay()+jitter+40*time.Millisecond, "jitter of %v", jitter)
	}
}

// Jitter misleads the bounds on a sender's clock, and a queue that is not there would then be covered.
func TestJitterBuildsNoQueueOfSteeredFlows(t *testing.T) {
	const ms = time.Millisecond
	p := path{rate: 10 * units.Mbit, rtt: 4 * ms, wiredRTT: 10 * ms, queue: 1000}
	radio := emu.Config{Rate: p.rate, Delay: p.rtt / 2, Jitter: 20 * ms, QueuePackets: p.queue}
	var totals []float64
	for seed := range uint64(16) {
		w := simtest.Start(t, simtest.Over(radio, p.wiredRTT, simtest.Settings(t, ""), seed+1))
		receivers := inflows(t, w, make([]sim.Stack, 4)...)
		w.Run(3 * time.Second)
		_, total, delay := p.beside(w, receivers...)
		totals = append(totals, total)
		assert.Less(t, delay, 150*ms, "seed %d", seed+1)
	}
	slices.Sort(totals)
	assert.Greater(t, totals[0], 0.85)
	assert.Greater(t, totals[len(totals)/2], 0.95)
}
