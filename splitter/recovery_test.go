package splitter_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

var (
	draws     = flag.Uint64("draws", 3000, "runs of TestEveryPolicyRecovers")
	firstDraw = flag.Uint64("first-draw", 0, "the seed of its first run")
)

func oneOf[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// policy returns a config in which every setting is either drawn or left at its default.
func (d dice) policy() (toml string, minRTO time.Duration) {
	var b strings.Builder
	set := func(key string, values ...string) {
		if d.chance(0.6) {
			fmt.Fprintf(&b, "%s = %s\n", key, oneOf(d, values...))
		}
	}
	choose := func(key, words string) { set(key, strings.Fields(`"`+strings.ReplaceAll(words, " ", `" "`)+`"`)...) }
	choose("rate", "100kbit 3mbit 100mbit")
	choose("rtt", "5ms 600ms")
	choose("delay_target", "5ms 300ms")
	choose("whole_path", "yes no")
	choose("grant_algorithm", "share extreme")
	set("quick_start_wire", "true")
	minRTO = oneOf(d, 200*ms, 200*ms, 20*ms, time.Second)
	fmt.Fprintf(&b, "[[policy]]\nmin_rto = %q\n", minRTO)
	choose("congestion", "delay cubic newreno")
	choose("wired_congestion", "delay cubic newreno")
	choose("timeout_detection", "frto frto-sack eifel dsack dclor none")
	choose("timeout_response", "halve restart rfc4015")
	choose("redundancy", "always off")
	choose("loss_response", "window tfrc")
	choose("thin_test", "static dynamic")
	choose("bundle_bytes", "300B 64KiB")
	choose("handoff", "qsthresh slowstart none")
	set("bundle_segments", "0", "1", "20")
	set("thin_packets", "1", "30")
	choose("thin_interval", "1ms 100ms")
	set("segment_split", "1", "3")
	set("initial_window", "1", "3", "100")
	for key := range strings.FieldsSeq(`steering nagle limited_transmit tail_probe byte_counting window_validation spare_copies
		linear_timeouts first_duplicate early_retransmit rto_restart dclor_guard quick_start`) {
		set(key, "true", "false")
	}
	return b.String() + sim.SecondLink, minRTO
}

// habits returns a host that may be like Windows, or like Apple's with their stretched ACKs.
func (d dice) habits() sim.Stack {
	s := d.stack()
	switch d.IntN(4) {
	case 0:
		s.NoTimestamps, s.AckDelay, s.NoQuickAcks, s.WindowScale = true, 160*ms, true, 8
	case 1:
		s.AckDelay, s.Stretch, s.WindowScale = 60*ms, 8, 6
	}
	s.Tick = oneOf(d, ms, ms, time.Microsecond, 10*ms)
	return s
}

// trouble has some things go wrong, and returns when the first begins and the last is over.
func (d dice) trouble(w *sim.World, hosts ...*sim.Socket) (begin, end time.Duration) {
	begin = time.Hour
	radio := []*sim.Wire{w.Down, w.Up, w.SecondDown, w.SecondUp}
	wires := oneOf(d, radio, radio, radio[:1], radio[1:2], []*sim.Wire{w.ToServer, w.FromServer})
	loss, mtu, disturbed := 0.0, 1500, d.chance(0.15)
	for _, wire := range wires {
		wire.Filter = func(pkt []byte) bool { return len(pkt) <= mtu && !d.chance(loss) }
	}
	for range 1 + d.IntN(4) {
		from, length, host := d.upTo(2*time.Second), time.Duration(d.spread(1e7, 4e9)), oneOf(d, hosts...)
		begin, end = min(begin, from), max(end, from+length)
		switch kind := d.IntN(6); kind {
		case 0, 1:
			for _, wire := range wires {
				wire.Link().Apply(emu.Event{At: w.Now().Add(from), Kind: []emu.Kind{emu.Stall, emu.Outage}[kind], For: length})
			}
		case 2, 3:
			w.After(from, func() { loss = d.spread(0.01, 0.4) })
			w.After(from+length, func() { loss = 0 })
		case 4:
			w.After(from, func() { mtu = 1280 })
			w.After(from+length, func() { mtu = 1500 })
		default:
			w.After(from, func() { host.Shrink(oneOf[units.Bytes](d, 0, 100, 3000), length) })
		}
		// Nothing can keep a garbage byte from a host while pepd is away; see docs/operation.md.
		w.After(d.upTo(4*time.Second), func() { host.KeepAlive(!disturbed) })
	}
	if d.chance(0.3) {
		begin, end = 0, max(end, d.roam(w))
	}
	if disturbed {
		from := d.upTo(time.Second)
		w.After(from, func() { d.disturb(w) })
		begin, end = min(begin, from), max(end, from+3*time.Second)
	}
	return begin, end
}

// Under any policy, toward any host, every byte arrives. And once the link is clean again, a
// direction with data to carry never stands still for longer than docs/stalls.md says.
func TestEveryPolicyRecovers(t *testing.T) {
	var runs, spurious, moves, repairs, grants, handBacks int64
	for seed := *firstDraw; seed < *firstDraw+*draws; seed++ {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			st := recoveryRun(t, seed).Gateway.Status()
			link := st.Links[0]
			runs, spurious, repairs = runs+1, spurious+link.TimeoutsSpurious, repairs+link.LossesRepaired
			moves, grants, handBacks = moves+st.Links[1].Handoffs, grants+link.QuickStart.Grants, handBacks+st.Totals.FlowsHandedBack
		})
	}
	if runs >= 1000 { // not when one seed is run alone
		for _, count := range []int64{spurious, moves, repairs, grants, handBacks} {
			require.Greater(t, count, runs/100)
		}
	}
}

// In this draw the pace falls to about 100 bit/s after a hand-off.
func TestNoPaceStallsAFlow(t *testing.T) { recoveryRun(t, 512552) }

func recoveryRun(t *testing.T, seed uint64) *sim.World {
	t.Helper()
	d := dice{Rand: rand.New(rand.NewPCG(seed, 2))}
	clean := func() emu.Config {
		return emu.Config{Rate: units.Rate(d.spread(1e6, 1e8)), Delay: time.Duration(d.spread(1e6, 3e8)), QueuePackets: 300}
	}
	toml, minRTO := d.policy()
	first, second, wired := clean(), clean(), emu.Config{Delay: time.Duration(d.spread(1e5, 5e7))}
	w := simtest.Start(t, sim.Config{
		Seed: seed, Down: first, Up: first, Second: &second, Wired: wired, IPv6: d.chance(0.5), NAT: true, Pepd: simtest.Settings(t, toml),
	})
	client, server := simtest.Connect(t, w, sim.Dial{Client: d.habits(), Server: d.habits()})
	start := w.Elapsed()
	begin, length := d.trouble(w, client, server)
	rtt := 2 * (max(first.Delay, second.Delay) + wired.Delay)
	bound := recoveryBound(length-begin, rtt, minRTO)

	type direction struct {
		written units.Bytes
		movedAt time.Duration
		longest time.Duration
	}
	toward := map[*sim.Socket]*direction{client: {}, server: {}}
	for _, pair := range [][2]*sim.Socket{{server, client}, {client, server}} {
		from, to := pair[0], pair[1]
		dir, largest, writes := toward[to], oneOf(d, 2.0, 300, 300, 3e4), oneOf(d, 0, 5, 40)
		write := func() {
			if to.Received == dir.written {
				dir.movedAt = w.Elapsed()
			}
			n := units.Bytes(d.spread(1, largest))
			dir.written += n
			from.Write(n)
		}
		for range writes {
			w.After(d.upTo(length+time.Second), write)
		}
		w.After(length+time.Second, from.CloseWrite)
		to.OnRead = func() {
			if !to.EOF || to.Received < dir.written {
				dir.longest = max(dir.longest, w.Elapsed()-max(dir.movedAt, start+length))
			}
			dir.movedAt = w.Elapsed()
		}
	}
	w.RunUntil(time.Hour, func() bool { return client.Done() && server.Done() })
	for s, dir := range toward {
		require.Equal(t, dir.written, s.Received, toml)
		require.True(t, s.Done() && !s.WasReset, toml)
		require.LessOrEqual(t, dir.longest, bound, "toward the client: %t; trouble for %v; round trip %v\n%s", s == client, length-begin, rtt, toml)
	}
	return w
}

// recoveryBound allows for a timer that the trouble has backed off, or taught a long round trip.
func recoveryBound(trouble, rtt, minRTO time.Duration) time.Duration {
	return 5*trouble + 8*(max(minRTO, 200*ms)+200*ms+rtt)
}

// A host's flows share one window. What stuck ones send to ask for news must not use it up.
func TestStuckFlowsDoNotStallAnotherOfTheirHost(t *testing.T) {
	const stuck, size = 16, 400 * units.KiB
	for _, why := range []string{"closed windows", "silence"} {
		for _, stack := range []sim.Stack{{}, {NoSACK: true, NoTimestamps: true}} {
			t.Run(fmt.Sprint(why, ", SACK ", !stack.NoSACK), func(t *testing.T) {
				radio := emu.Config{Rate: 20 * units.Mbit, Delay: 5 * ms, QueuePackets: 100}
				w := simtest.Start(t, simtest.Over(radio, 2*ms, simtest.Settings(t, ""), 1))
				for range stuck {
					client, server := simtest.Connect(t, w, sim.Dial{Client: stack})
					server.Write(size)
					if why == "silence" {
						client.Vanish()
					} else {
						client.Shrink(0, time.Hour)
					}
					w.Run(time.Second)
				}
				client, server := simtest.Connect(t, w, sim.Dial{Client: stack})
				server.Write(size)
				w.Run(time.Second)
				require.Equal(t, size, client.Received)
			})
		}
	}
}
