package splitter_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

const radioRate = 20 * units.Mbit

// newSlowWorld has a processor of that speed, or with 0 one that is infinitely fast.
func newSlowWorld(t *testing.T, speed units.Rate, wiredRTT time.Duration) *sim.World {
	t.Helper()
	radio := emu.Config{Rate: radioRate, Delay: 10 * ms, QueuePackets: 300}
	w := simtest.Start(t, simtest.Over(radio, wiredRTT, simtest.Settings(t, ""), 1))
	w.Gateway.Processor.Speed = speed
	return w
}

// bothWays runs a bulk flow each way, and returns the goodputs to and from the radio's host.
func bothWays(t *testing.T, w *sim.World, d sim.Dial) (sent, steered units.Rate) {
	t.Helper()
	const length = 5 * time.Second
	to, near := simtest.Connect(t, w, d)
	far, from := simtest.Connect(t, w, d)
	near.Write(sim.Endless)
	far.Write(sim.Endless)
	w.Run(2 * time.Second)
	down, up := to.Received, from.Received
	w.Run(length)
	return (to.Received - down).Per(length), (from.Received - up).Per(length)
}

func TestPaceHoldsOnAProcessorThatComesRoundSeldom(t *testing.T) {
	t.Parallel()
	const pause = 20 * ms
	w := newSlowWorld(t, 0, ms/5)
	var interrupt func()
	interrupt = func() {
		w.Gateway.Processor.Pause(pause)
		w.After(pause+ms, interrupt)
	}
	w.After(time.Second, interrupt)
	sent, steered := bothWays(t, w, sim.Dial{})
	assert.Greater(t, sent, radioRate.Scale(0.7))
	assert.Greater(t, steered, radioRate/3)
}

func TestNeitherDirectionSinksWhileOtherProgramsHaveTheProcessor(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			w := newSlowWorld(t, 0, ms/5)
			random := rand.New(rand.NewPCG(seed, 0))
			var interrupt func()
			interrupt = func() {
				pause := 20*ms + time.Duration(random.Int64N(int64(80*ms)))
				w.Gateway.Processor.Pause(pause)
				w.After(pause+time.Duration(random.ExpFloat64()*float64(20*ms)), interrupt)
			}
			w.After(100*ms, interrupt)
			sent, steered := bothWays(t, w, sim.Dial{})
			assert.Greater(t, min(sent, steered), radioRate/3)
		})
	}
}

func TestSlowProcessorStarvesNeitherDirection(t *testing.T) {
	t.Parallel()
	for _, stamps := range []bool{true, false} {
		t.Run(fmt.Sprint("timestamps ", stamps), func(t *testing.T) {
			t.Parallel()
			const speed = 12 * units.Mbit
			sent, steered := bothWays(t, newSlowWorld(t, speed, ms/5), sim.Dial{Client: sim.Stack{NoTimestamps: !stamps}})
			assert.Greater(t, min(sent, steered), speed/4)
			assert.Greater(t, sent+steered, speed.Scale(0.8))
		})
	}
}

func TestOneDownloadKeepsNoLongBacklogOnASlowProcessor(t *testing.T) {
	t.Parallel()
	const speed = 12 * units.Mbit
	c := &crowd{World: newSlowWorld(t, speed, 5*ms)}
	client, server := simtest.Connect(t, c.World, sim.Dial{})
	c.clients = append(c.clients, client)
	server.Write(sim.Endless)
	c.Run(3 * time.Second)
	_, all, backlog := c.measure()
	assert.Greater(t, all, speed.Scale(0.8))
	assert.Less(t, speed.TimeFor(backlog), 20*ms)
}
