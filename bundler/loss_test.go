package bundler_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

func TestCleanLinkGetsNoRedundancy(t *testing.T) {
	jittery := radio(0)
	jittery.Jitter = 20 * ms
	for name, link := range map[string]struct{ down, up emu.Config }{
		"perfect": {radio(0), radio(0)}, "lost ACKs": {radio(0), radio(0.05)}, "jitter": {jittery, jittery},
	} {
		t.Run(name, func(t *testing.T) {
			w := start(t, link.down, link.up, "")
			games(t, w, 10, 20*time.Second)
			assert.Equal(t, 10, simtest.Radio(w).FlowsThin)
			assert.Zero(t, simtest.Radio(w).BytesRedundant)
		})
	}
}

func TestReorderingIsNoLoss(t *testing.T) {
	down := radio(0)
	down.Reorder, down.ReorderDelay = 0.005, 15*ms
	w := start(t, down, radio(0), "")
	simtest.Streams(t, w, 1, sim.Dial{}, 4000, 200*ms, time.Minute)
	require.Positive(t, simtest.Radio(w).BytesResent, "it has passed for loss at first")
	assert.Less(t, copiesPerByte(w), 0.02)
}

func TestAnOutageTurnsNoRedundancyOn(t *testing.T) {
	w := start(t, radio(0), radio(0), "")
	w.After(30*time.Second, func() { w.Down.Link().Outage(w.Now(), 500*ms) })
	games(t, w, 1, time.Minute)
	require.Positive(t, simtest.Radio(w).BytesResent)
	assert.Less(t, copiesPerByte(w), 0.02)
}

func TestRedundancyDeepensWithLossAndBurstLength(t *testing.T) {
	depth := func(down emu.Config) float64 {
		w := start(t, down, radio(0), "")
		games(t, w, 2, 2*time.Minute)
		return copiesPerByte(w)
	}
	bursty := radio(0)
	bursty.Burst = emu.Burst{Loss: 0.05, Length: 4}
	light, radio, heavy := depth(radio(0.01)), depth(radio(0.05)), depth(radio(0.15))
	assert.InDelta(t, 1, light, 0.2)
	assert.Greater(t, radio, light+0.2)
	assert.Greater(t, heavy, radio+0.5)
	assert.Greater(t, depth(bursty), radio+0.5)
}

func TestRedundancyEndsWhenTheLossDoes(t *testing.T) {
	f := cleanFlow(t)
	f.lose = func(sent) bool { return f.Rand.Float64() < 0.05 }
	f.write(1000, message, 30*ms)
	require.Positive(t, f.status().BytesRedundant)
	f.lose = nil
	f.write(4000, message, 30*ms)
	before := f.status().BytesRedundant
	f.write(1000, message, 30*ms)
	assert.Equal(t, before, f.status().BytesRedundant)
}

func TestOneFlowTeachesAnother(t *testing.T) {
	for name, lesson := range map[string]func(*testing.T, *sim.World){
		"no teacher":  nil,
		"a thin flow": func(t *testing.T, w *sim.World) { games(t, w, 1, 20*time.Second) },
		"a download to another host": func(t *testing.T, w *sim.World) {
			client, server := simtest.Connect(t, w, sim.Dial{Station: 1})
			simtest.Transfer(t, w, server, client, 10*units.MiB)
		},
	} {
		t.Run(name, func(t *testing.T) {
			w := start(t, radio(0.03), radio(0), "")
			if lesson != nil {
				lesson(t, w)
			}
			w.Run(2 * time.Second)
			f := newFlow(t, w)
			f.write(1, message, 40*ms)
			assert.Equal(t, lesson != nil, len(f.sent) > 1, "the very first message has a copy")
		})
	}
}

func TestRedundancyKeepsToItsBudget(t *testing.T) {
	const length = 20 * time.Second
	spent := func(toml string) units.Rate {
		w := start(t, radio(0.05), radio(0), toml)
		games(t, w, 10, length)
		return simtest.Radio(w).BytesRedundant.Per(length)
	}
	require.Greater(t, spent(""), 400*units.Kbit)
	for toml, budget := range map[string]units.Rate{
		`redundancy_budget = "100kbit"`: 100 * units.Kbit,
		`rate = "800kbit"`:              200 * units.Kbit,
	} {
		got := spent(toml)
		assert.LessOrEqual(t, got, budget.Scale(1.05), toml)
		assert.Greater(t, got, budget/2, toml)
	}
}

func TestRedundancyGivesWayToCongestion(t *testing.T) {
	link := radio(0.02)
	link.Rate = 2 * units.Mbit
	w := start(t, link, radio(0), policy("port = 81", `action = "bypass"`))
	added := func() units.Bytes {
		before := simtest.Radio(w).BytesRedundant
		w.Run(20 * time.Second)
		return simtest.Radio(w).BytesRedundant - before
	}
	for range 4 {
		client, server := simtest.Connect(t, w, sim.Dial{})
		new(sim.Latencies).Stream(server, client, message, 30*ms, time.Hour)
	}
	calm := added()
	require.Greater(t, calm, 200*units.KiB)

	var crossTraffic []*sim.Socket
	for range 20 {
		_, server := w.Connect(sim.Dial{Port: 81})
		server.Write(sim.Endless)
		crossTraffic = append(crossTraffic, server)
	}
	w.Run(5 * time.Second)
	assert.Less(t, added(), calm/10)
	require.Positive(t, w.Down.Link().Stats().QueueDrops)

	for _, server := range crossTraffic {
		server.Abort()
	}
	w.Run(20 * time.Second)
	assert.Greater(t, added(), calm/2)
}
