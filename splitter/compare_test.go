package splitter_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/config"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/passive"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
	"pepd/internal/operator/compare"
	"pepd/internal/operator/control"
)

const turnTime, turnWarmUp = 25 * time.Second, 3 * time.Second

// compareTurns runs a comparison, and calls during with each turn's arm once its warm-up is over.
func compareTurns(w *sim.World, turns int, during func(passive.Arm)) map[control.Quantity]control.Measure {
	var link compare.Link
	arms := [...]passive.Arm{passive.Split, passive.Watched}
	w.Gateway.Splitter.Turn(w.Now(), arms[0], w.Now().Add(turnWarmUp))
	for i := range turns {
		end := w.Now().Add(turnTime)
		w.Run(turnWarmUp)
		during(arms[i%2])
		w.Run(end.Sub(w.Now()))
		for _, tally := range w.Gateway.Splitter.Turn(w.Now(), arms[(i+1)%2], w.Now().Add(turnWarmUp)) {
			link.Add(arms[i%2], tally)
		}
	}
	w.Gateway.Splitter.Turn(w.Now(), passive.Off, 0)
	measures := map[control.Quantity]control.Measure{}
	for _, m := range link.Judge("").Measures {
		measures[m.Quantity] = m
	}
	return measures
}

func figureOf(m control.Measure, arm passive.Arm) control.Figure {
	if arm == passive.Split {
		return m.Split
	}
	return m.Watched
}

func TestComparisonAgreesWithTheHosts(t *testing.T) {
	const bloated = 1000
	for name, c := range map[string]struct {
		radio          emu.Config
		upload         bool
		goodput, delay control.Verdict
	}{
		"lossy":          {emu.Config{Loss: 0.02, QueuePackets: 100}, false, control.Better, ""},
		"bloated":        {emu.Config{QueuePackets: bloated}, false, control.NoDifference, control.Better},
		"bloated upload": {emu.Config{QueuePackets: bloated}, true, control.NoDifference, control.Better},
	} {
		t.Run(name, func(t *testing.T) {
			c.radio.Rate, c.radio.Delay = 10*units.Mbit, 25*ms
			transfer := func(pepd *config.Config) (*sim.World, *sim.Socket) {
				w := simtest.Start(t, simtest.Over(c.radio, 20*ms, pepd, 1))
				to, from := w.Connect(sim.Dial{})
				if c.upload {
					from, to = to, from
				}
				from.Write(sim.Endless)
				return w, to
			}
			quantity := control.GoodputOutbound
			if c.upload {
				quantity = control.GoodputInbound
			}
			w, _ := transfer(simtest.Settings(t, ""))
			measures := compareTurns(w, 10, func(arm passive.Arm) {
				w.Run(turnTime / 2)
				assert.Equal(t, arm == passive.Split, w.Gateway.Status().Totals.FlowsActive == 1)
			})
			for arm, pepd := range map[passive.Arm]*config.Config{passive.Split: simtest.Settings(t, ""), passive.Watched: nil} {
				steady, to := transfer(pepd)
				steady.Run(2 * time.Minute)
				assert.InEpsilon(t, float64(to.Received.Per(2*time.Minute)), figureOf(measures[quantity], arm).Value, 0.2)
			}
			assert.Equal(t, c.goodput, measures[quantity].Verdict)
			if c.delay != "" {
				assert.Equal(t, c.delay, measures[control.DelayMedian].Verdict)
				assert.InDelta(t, 65, measures[control.DelayMedian].Split.Value, 15)
			}
			assert.InDelta(t, c.radio.Loss, measures[control.Resent].Split.Value, 0.01)
			assert.Equal(t, control.TooLittle, measures[control.ShortTransfer].Verdict)

			w.Run(5 * time.Second)
			totals := w.Gateway.Status().Totals
			assert.Equal(t, [...]int64{1, 1, 0}, [...]int64{totals.FlowsSplit, int64(totals.FlowsActive), totals.FlowsHandedBack})
		})
	}
}

func TestShortTransfersAreTimedAsTheClientWould(t *testing.T) {
	const size = 100 * units.KiB
	w := simtest.Start(t, simtest.Over(emu.Config{Rate: 20 * units.Mbit, Delay: 10 * ms}, 100*ms, simtest.Settings(t, ""), 1))
	var took [passive.Watched + 1]time.Duration
	measures := compareTurns(w, 6, func(arm passive.Arm) {
		for range 5 {
			client, server := w.Connect(sim.Dial{})
			require.True(t, w.RunUntil(time.Second, client.Established))
			began := w.Now()
			simtest.Transfer(t, w, client, server, 200)
			simtest.Transfer(t, w, server, client, size)
			took[arm] = w.Now().Sub(began)
			require.True(t, closeBoth(w, client, server))
		}
	})
	for _, arm := range []passive.Arm{passive.Split, passive.Watched} {
		figure := figureOf(measures[control.ShortTransfer], arm)
		assert.EqualValues(t, 15, figure.Samples)
		assert.InEpsilon(t, float64(control.Milliseconds(took[arm])), figure.Value, 0.15)
	}
	simtest.RequireEmpty(t, w)
	assert.Zero(t, w.Gateway.Status().Totals.FlowsWatched)
}

func TestIdleLinkGivesNoVerdict(t *testing.T) {
	w := slowRadio(t, "")
	client, server := simtest.Connect(t, w, sim.Dial{})
	for _, m := range compareTurns(w, 6, func(passive.Arm) { simtest.Transfer(t, w, client, server, 100) }) {
		assert.Equal(t, control.TooLittle, m.Verdict, m.Quantity)
	}
}

func TestTurnsAtAnyMomentLoseNoByte(t *testing.T) {
	for seed := range uint64(150) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			radio := emu.Config{Rate: 4 * units.Mbit, Delay: 20 * ms, QueuePackets: 60, Loss: 0.03 * float64(seed%2)}
			cfg := simtest.Over(radio, 30*ms, simtest.Settings(t, ""), seed)
			cfg.Wired.Loss = 0.01 * float64(seed%3)
			w := simtest.Start(t, cfg)
			odd := func() bool { return w.Rand.IntN(3) == 0 }
			stack := sim.Stack{NoSACK: odd(), NoTimestamps: odd(), NoScaling: odd(), ECN: odd(), Offload: odd()}
			arms := []passive.Arm{passive.Off, passive.Split, passive.Watched, passive.Watched}
			turn := func() { w.Gateway.Splitter.Turn(w.Now(), arms[w.Rand.IntN(len(arms))], w.Now()) }
			turn()
			client, server := w.Connect(sim.Dial{Client: stack, Server: stack})
			down, up := units.Bytes(w.Rand.IntN(1_500_000)), units.Bytes(w.Rand.IntN(1_500_000)*w.Rand.IntN(2))
			server.Write(down)
			client.Write(up)
			server.CloseWrite()
			if odd() {
				client.CloseWrite()
			}
			for range 12 {
				w.Run(time.Duration(w.Rand.IntN(700)) * ms)
				turn()
			}
			w.Gateway.Splitter.Turn(w.Now(), passive.Off, 0)
			client.CloseWrite()
			require.True(t, w.RunUntil(5*time.Minute, func() bool { return client.Done() && server.Done() }))
			assert.Equal(t, [...]units.Bytes{down, up}, [...]units.Bytes{client.Received, server.Received})
			w.Run(2 * time.Minute)
			simtest.RequireEmpty(t, w)
			assert.Zero(t, w.Gateway.Status().Totals.FlowsWatched)
		})
	}
}

// The hosts' own window is megabytes by then, and the queue seconds long.
func TestSteeringTakesHoldOfAResumedFlow(t *testing.T) {
	radio := emu.Config{Rate: 3 * units.Mbit, Delay: 25 * ms, QueuePackets: 1000}
	w := simtest.Start(t, simtest.Over(radio, 20*ms, simtest.Settings(t, ""), 1))
	from, _ := simtest.Connect(t, w, sim.Dial{})
	from.Write(sim.Endless)
	measures := compareTurns(w, 6, func(passive.Arm) {})
	assert.Greater(t, measures[control.DelayMedian].Watched.Value, 500.0)
	assert.Less(t, measures[control.DelayP95].Split.Value, 120.0)
	w.Run(15 * time.Second)
	assert.Equal(t, 1, w.Gateway.Status().Totals.FlowsActive)
}

// Nor must its sender pass for one that leaves that window unused.
func TestAResumedFlowIsSteeredAsTightlyAsAnyOther(t *testing.T) {
	median := func(compared bool, seed uint64) time.Duration {
		cfg := simtest.Over(emu.Config{Delay: 35 * ms, QueuePackets: 1000}, 0, simtest.Settings(t, ""), 1)
		cfg.Up.Capacity = emu.Cellular(seed, 3*units.Mbit)
		w := simtest.Start(t, cfg)
		from, _ := simtest.Connect(t, w, sim.Dial{})
		if from.Write(sim.Endless); compared {
			w.Gateway.Splitter.Turn(w.Now(), passive.Watched, 0)
		}
		w.Run(2 * time.Second)
		w.Gateway.Splitter.Turn(w.Now(), passive.Off, 0)
		w.Run(3 * time.Second)
		call := w.Call()
		w.Run(8 * time.Second)
		require.Equal(t, 1, w.Gateway.Status().Totals.FlowsActive)
		return call.Percentile(50)
	}
	var plain, resumed time.Duration
	for seed := range uint64(4) {
		plain, resumed = plain+median(false, 1+seed), resumed+median(true, 1+seed)
	}
	assert.InEpsilon(t, plain, resumed, 0.1)
}

func TestAFlowRepairsALossBehindALongQueueBeforeItIsSplitAgain(t *testing.T) {
	radio := emu.Config{Rate: 3 * units.Mbit, Delay: 25 * ms, QueuePackets: 2000}
	w := simtest.Start(t, simtest.Over(radio, 2*ms, simtest.Settings(t, ""), 1))
	w.Gateway.Splitter.Turn(w.Now(), passive.Watched, 0)
	from, to := simtest.Connect(t, w, sim.Dial{Server: sim.Stack{Buffer: 1_000_000}})
	from.Write(sim.Endless)
	w.Run(20 * time.Second)
	dropped, sacked := false, latest(w.Down)
	simtest.Watch(w.Up, func(*packet.Packet) bool {
		defer func() { dropped = true }()
		return dropped
	})
	require.True(t, w.RunUntil(10*time.Second, func() bool { return sacked.NumSACK > 0 }))

	w.Gateway.Splitter.Turn(w.Now(), passive.Split, 0)
	acks, resent := 0, from.Stats().BytesResent
	simtest.Watch(w.Down, func(*packet.Packet) bool { acks++; return true })
	for range 20 {
		before := acks
		w.Run(time.Second)
		require.Greater(t, acks, before, "the sender hears nothing at %v", w.Elapsed())
	}
	assert.Equal(t, 1, w.Gateway.Status().Totals.FlowsActive)
	assert.LessOrEqual(t, from.Stats().BytesResent-resent, units.Bytes(1448))
	assert.Greater(t, to.Received, radio.Rate.Over(w.Elapsed()).Scale(0.9))
	assert.Less(t, float64(simtest.Radio(w).Inbound.Queue), 50.0)
}

func (g *target) turn(arm passive.Arm) {
	g.Gateway.Splitter.Turn(g.Now(), arm, g.Now())
	g.Run(time.Second)
}

func TestForgedTimestampDoesNotReachAResumedFlow(t *testing.T) {
	for name, forge := range map[string]func(*packet.Outgoing){
		"old sequence number": func(p *packet.Outgoing) { p.Seq = p.Seq.Add(-units.GiB) },
		"old ACK":             func(p *packet.Outgoing) { p.Ack = p.Ack.Add(-units.GiB) },
	} {
		t.Run(name, func(t *testing.T) {
			g := newTarget(t)
			g.turn(passive.Watched)
			require.Equal(t, 1, g.Gateway.Status().Totals.FlowsWatched)
			g.next.TSVal += 1e9
			forge(&g.next)
			g.inject(g.next.Bytes())
			g.turn(passive.Off)
			g.requireUnharmed(t)
		})
	}
}

func TestRepeatWithNewDataPassesWhileAFlowWaitsToResume(t *testing.T) {
	g := newTarget(t)
	g.turn(passive.Watched)
	interrupt(g.World, emu.Outage, time.Minute)
	withJunk(&g.next)
	require.Equal(t, datapath.Pass, g.inject(g.next.Bytes()))
	g.turn(passive.Split)
	second := g.next
	second.Seq = second.Seq.Add(second.Len)
	assert.Equal(t, datapath.Drop, g.inject(second.Bytes()))
	g.next.Data, g.next.Len = append(g.next.Data, g.next.Data...), 2*g.next.Len
	assert.Equal(t, datapath.Pass, g.inject(g.next.Bytes()))
}
