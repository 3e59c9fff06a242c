package splitter_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pepd/config"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
	"pepd/internal/operator/control"
)

const ms = time.Millisecond

// dice draws one run's conditions.
type dice struct {
	*rand.Rand
	// fast makes it a run between nearby hosts with segmentation offload.
	fast bool
	// leisurely has the applications pause long enough for a flow to lie dormant, and gives the hosts any window scale.
	leisurely bool
}

func (d dice) chance(p float64) bool { return d.Float64() < p }

func (d dice) upTo(limit time.Duration) time.Duration { return time.Duration(d.Int64N(int64(limit))) }

// sometimes returns 0 in half of the runs, and up to limit in the others.
func (d dice) sometimes(limit float64) float64 { return max(0, (2*d.Float64()-1)*limit) }

// spread returns a value between low and high, evenly on a log scale.
func (d dice) spread(low, high float64) float64 { return low * math.Pow(high/low, d.Float64()) }

func (d dice) link(worstLoss float64) emu.Config {
	c := emu.Config{
		Rate: units.Rate(d.spread(1e5, 1e8)), Delay: time.Duration(d.spread(1e5, 3e8)),
		QueuePackets: int(d.spread(4, 300)), Jitter: time.Duration(d.sometimes(2e7)),
		Loss: d.sometimes(worstLoss), Duplicate: d.sometimes(0.1),
		Reorder: d.sometimes(0.2), ReorderDelay: d.upTo(50 * ms), MarkAbove: int(d.sometimes(20)),
	}
	if d.fast {
		c.Rate, c.Delay, c.Jitter, c.QueuePackets = 10*units.Gbit, d.upTo(ms/10), 0, 300
		c.Loss, c.Reorder, c.MarkAbove = c.Loss/10, c.Reorder/10, 10*c.MarkAbove
	}
	if d.chance(0.2) {
		c.Burst = emu.Burst{Loss: d.Float64() * worstLoss / 3, Length: 1 + 3*d.Float64()}
	}
	if d.chance(0.2) {
		kind := []emu.Kind{emu.Stall, emu.Outage}[d.IntN(2)]
		c.Schedule = []emu.Event{{At: units.Instant(d.upTo(2 * time.Second)), Kind: kind, For: d.upTo(5 * time.Second)}}
	}
	return c
}

func (d dice) stack() sim.Stack {
	s := sim.Stack{
		NoSACK: d.chance(0.15), NoTimestamps: d.chance(0.15), NoScaling: d.chance(0.15), ECN: d.chance(0.6),
		Offload: d.fast, Buffer: units.Bytes(d.spread(4e3, 4e6)),
	}
	if d.leisurely {
		s.WindowScale = uint8(1 + d.IntN(14))
	}
	if d.chance(0.5) {
		s.ISN = uint32(d.IntN(2))<<31 - 1 - uint32(d.spread(1, 1e5)) // about to wrap, or to change sign
	}
	if d.chance(0.2) {
		s.MSS = units.Bytes(d.spread(256, 1400))
	}
	return s
}

// write has s send a random amount in random pieces and then close, and returns
// the amount.
func (d dice) write(w *sim.World, s *sim.Socket) units.Bytes {
	var total units.Bytes
	var at time.Duration
	for range d.IntN(12) {
		n := units.Bytes(d.spread(1, 8e4))
		total, at = total+n, at+time.Duration(d.spread(1e5, 5e8))
		if d.leisurely {
			at += d.upTo(4 * time.Second)
		}
		w.After(at, func() { s.Write(n) })
	}
	w.After(at+1, s.CloseWrite)
	if d.chance(0.2) {
		from := d.upTo(time.Second)
		w.After(from, func() { s.Pause(true) })
		w.After(from+d.upTo(20*time.Second), func() { s.Pause(false) })
	}
	return total
}

// disturb does to the gateway one of the things that end a split early.
func (d dice) disturb(w *sim.World) {
	g := w.Gateway
	switch d.IntN(5) {
	case 3, 4:
		g.Crash(d.upTo(3*time.Second), nil)
	case 0:
		g.Splitter.Refuse(w.Now(), datapath.Stopping)
	case 1:
		g.LoseClaims()
	default:
		g.Deaf = true
		w.After(d.upTo(500*ms), func() {
			g.Deaf = false
			g.Splitter.Rejoin(w.Now())
		})
	}
}

// roam has the client change radio several times, in each way that it can, and returns when that ends.
func (d dice) roam(w *sim.World) (at time.Duration) {
	on := sim.First
	for range 1 + d.IntN(8) {
		at += time.Duration(d.spread(1e6, 2e9))
		from, to, gap := on, sim.Second-on, d.upTo(time.Second)
		switch d.IntN(5) {
		case 0: // make before break
			w.After(at, func() { w.HandOff(to) })
			on = to
		case 1: // break before make
			w.After(at, func() { w.SetRunning(from, false) })
			at, on = at+gap, to
			w.After(at, func() { w.HandOff(to) })
			w.After(at+1, func() { w.SetRunning(from, true) })
		case 2: // down and up again
			w.After(at, func() { w.SetRunning(from, false) })
			at += gap + 1
			w.After(at, func() { w.SetRunning(from, true) })
		case 3: // only the client's packets move
			w.After(at, func() { w.SteerClient(to) })
		default: // announced, and not truthfully
			h := control.Handoff{Link: "radio", Rate: units.Rate(d.sometimes(1e8)), RTT: time.Duration(d.sometimes(1e9)), Broken: d.chance(0.5)}
			w.After(at, func() {
				if s := w.Gateway.Splitter; s != nil {
					_, _ = s.Handoff(w.Now(), &h) // the link exists
				}
			})
		}
	}
	return at + 1
}

var propertySettings = []string{
	"", "", "", "", "", "",
	"rate = \"1mbit\"\nrtt = \"50ms\"",
	"[limits]\nmemory = \"1MiB\"\nflow_buffer = \"64KiB\"",
	"[[policy]]\ncongestion = \"cubic\"\nwired_congestion = \"bbr\"",
	"[[policy]]\ncongestion = \"newreno\"\nwired_congestion = \"newreno\"\nmin_rto = \"1s\"",
	"[[policy]]\nredundancy = \"always\"\nloss_response = \"tfrc\"\nsegment_split = 3",
	"[[policy]]\nredundancy = \"always\"\nthin_test = \"static\"\nbundle_bytes = \"300B\"\nnagle = true",
	"[[policy]]\ncongestion = \"newreno\"\nbyte_counting = false\nwindow_validation = false\nlimited_transmit = false\nsegment_split = 2",
	"[[policy]]\ntimeout_detection = \"frto\"\ntimeout_response = \"halve\"\ncongestion = \"newreno\"",
	"[[policy]]\ntimeout_detection = \"frto-sack\"\ntimeout_response = \"restart\"",
	"[[policy]]\ntimeout_detection = \"eifel\"\ntimeout_response = \"rfc4015\"\ncongestion = \"cubic\"",
	"[[policy]]\ntimeout_detection = \"dsack\"",
	"[[policy]]\ntimeout_detection = \"dclor\"\ndclor_guard = false",
	"[[policy]]\ntimeout_detection = \"none\"\nredundancy = \"off\"",
	"rate = \"50mbit\"\n[[policy]]\nhandoff = \"qsthresh\"\ncongestion = \"newreno\"",
	"rate = \"5mbit\"\nwhole_path = \"no\"\nquick_start_wire = true\n[[policy]]\nhandoff = \"slowstart\"",
	"grant_algorithm = \"extreme\"\nrate = \"5mbit\"\n[[policy]]\nhandoff = \"none\"",
}

// Whatever the links, the hosts and the gateway's fate, every byte arrives in
// both directions, both hosts see a clean close, and nothing stays behind.
func TestEveryByteArrives(t *testing.T) {
	const runs = 4000
	var configs []*config.Config
	for _, toml := range propertySettings {
		configs = append(configs, simtest.Settings(t, toml+sim.SecondLink))
	}
	var split, handedBack, restored, moved, granted, flows int64
	var resent, redundant units.Bytes
	relayed, logged := 0, 0
	for seed := range uint64(runs) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			w, n := randomRun(t, seed, configs)
			st := w.Gateway.Status()
			flows += int64(n)
			split += st.Totals.FlowsSplit
			restored += st.Totals.FlowsRestored
			handedBack += st.Totals.FlowsHandedBack
			resent += st.Links[0].BytesResent
			redundant += st.Links[0].BytesRedundant
			moved += st.Links[1].Handoffs
			granted += st.Links[0].QuickStart.Grants
			relayed += w.Gateway.Relayed
			logged += min(w.Gateway.Logged, 1)
		})
	}
	if flows >= runs { // not when one seed is run alone
		require.Greater(t, split, flows*7/10)
		require.Greater(t, restored, int64(runs/20))
		require.Greater(t, handedBack, int64(runs/10))
		require.Greater(t, resent, runs*units.KiB)
		require.Greater(t, redundant, runs*units.KiB/10)
		require.Greater(t, moved, int64(runs/10))
		require.Greater(t, granted, int64(runs/50))
		require.Greater(t, relayed, 100)
		require.Greater(t, logged, runs/50)
	}
}

func randomRun(t *testing.T, seed uint64, configs []*config.Config) (*sim.World, int) {
	t.Helper()
	d := dice{rand.New(rand.NewPCG(seed, 1)), seed%8 == 0, seed%8 == 3}
	w := simtest.Start(t, sim.Config{
		Seed: seed, Down: d.link(0.15), Up: d.link(0.15), Wired: d.link(0.03), Second: new(d.link(0.15)),
		IPv6: d.chance(0.5), NAT: d.chance(0.5), Pepd: configs[d.IntN(len(configs))],
	})
	w.Gateway.Busy = seed%3 > 0

	want := map[*sim.Socket]units.Bytes{}
	flows := 1 + d.IntN(3)
	for range flows {
		client, server := w.Connect(sim.Dial{Client: d.stack(), Server: d.stack(), Inbound: d.chance(0.3), Station: uint8(d.IntN(2))})
		want[server], want[client] = d.write(w, client), d.write(w, server)
	}
	if d.chance(0.4) {
		w.After(d.upTo(3*time.Second), func() { d.disturb(w) })
	}
	if d.chance(0.4) {
		d.roam(w)
	}
	w.RunUntil(time.Hour, func() bool {
		for s := range want {
			if !s.Done() {
				return false
			}
		}
		return true
	})
	for s, n := range want {
		require.False(t, s.WasReset)
		require.Equal(t, n, s.Received)
		require.True(t, s.Done())
	}
	w.Run(20 * time.Minute)
	simtest.RequireEmpty(t, w)
	require.False(t, w.Gateway.Logging())
	return w, flows
}
