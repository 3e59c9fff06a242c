package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

var sentAndSteered = map[string]func(*testing.T, *sim.World) (receiver *sim.Socket){
	"sent":    func(t *testing.T, w *sim.World) *sim.Socket { return downloads(t, w, 0)[0] },
	"steered": func(t *testing.T, w *sim.World) *sim.Socket { return inflows(t, w, sim.Stack{})[0] },
}

func TestAPathThatBecomesLongerIsFilledAgain(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		rate     units.Rate
		from, to time.Duration
	}{
		{60 * units.Kbit, 30 * ms, 730 * ms}, {120 * units.Kbit, 30 * ms, 230 * ms}, {units.Mbit, 20 * ms, 1010 * ms},
		// These grow by no more than the few segments that the window has to spare.
		{2 * units.Mbit, 20 * ms, 50 * ms}, {10 * units.Mbit, 8 * ms, 20 * ms}, {20 * units.Mbit, 4 * ms, 15 * ms}, {50 * units.Mbit, 9500 * time.Microsecond, 15 * ms},
	} {
		for name, open := range sentAndSteered {
			t.Run(fmt.Sprint(name, " ", c.rate, " ", c.to), func(t *testing.T) {
				t.Parallel()
				p := path{rate: c.rate, rtt: c.from, queue: 1000}
				w := p.start(t, "")
				receiver := open(t, w)
				w.Run(5 * time.Second)
				w.Down.Link().SetDelay(w.Now(), c.to/2)
				w.Up.Link().SetDelay(w.Now(), c.to/2)
				w.Run(min(60*time.Second, 20*time.Second+40*c.to))
				_, total := p.shares(w, 10*time.Second, receiver)
				assert.Greater(t, total, 0.9)
			})
		}
	}
}

func TestAPathThatGrowsAtOnceCostsAFewRoundTrips(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct{ from, to path }{
		{path{rate: 20 * units.Mbit, rtt: 15 * ms, queue: 500}, path{rate: 20 * units.Mbit, rtt: 60 * ms}},
		{path{rate: 40 * units.Mbit, rtt: 2 * ms, queue: 500}, path{rate: 40 * units.Mbit, rtt: 12 * ms}},
		{path{rate: 50 * units.Mbit, rtt: 12 * ms, queue: 500}, path{rate: 15 * units.Mbit, rtt: 70 * ms}},
	} {
		for name, open := range sentAndSteered {
			// The moment matters, as routine drains go by the clock.
			for _, at := range []time.Duration{4100 * ms, 4800 * ms, 5500 * ms} {
				t.Run(fmt.Sprint(name, " ", c.to.rtt, " ", at), func(t *testing.T) {
					t.Parallel()
					w := c.from.start(t, "")
					receiver := open(t, w)
					w.Run(at)
					for _, wire := range []*sim.Wire{w.Down, w.Up} {
						wire.Link().SetRate(w.Now(), c.to.rate)
						wire.Link().SetDelay(w.Now(), c.to.rtt/2)
					}
					_, total := c.to.shares(w, 4*time.Second, receiver)
					assert.Greater(t, total, 0.85)
				})
			}
		}
	}
}

// queueBesideFetches has workers move one file after another, each by a new connection and worth about that much of the
// link's time. It returns the median queue that a call meets once they have run for a while.
func (p path) queueBesideFetches(t *testing.T, steered bool, workers int, file, length time.Duration) time.Duration {
	t.Helper()
	w := p.start(t, "")
	var fetch func()
	fetch = func() {
		to, from := w.Connect(sim.Dial{Inbound: steered})
		if steered {
			from, to = to, from
		}
		from.Write(p.rate.Over(file).Scale(0.5 + w.Rand.Float64()))
		from.CloseWrite()
		to.OnRead = func() {
			if to.EOF {
				to.OnRead = nil
				to.CloseWrite()
				w.After(time.Millisecond, fetch)
			}
		}
	}
	for i := range workers {
		w.After(time.Duration(i)*1300*time.Millisecond, fetch)
	}
	w.Run(20 * time.Second)
	call := w.Call()
	w.Run(length)
	assert.Greater(t, w.Gateway.Status().Totals.FlowsSplit, int64(length/file*3/4))
	return call.Percentile(50) - p.rtt - p.wiredRTT
}

func TestInflowsThatComeAndGoDoNotAddToTheQueue(t *testing.T) {
	p := path{rate: 10 * units.Mbit, rtt: 20 * time.Millisecond, wiredRTT: 4 * time.Millisecond, queue: 2000}
	assert.Less(t, p.queueBesideFetches(t, true, 8, time.Second, 40*time.Second), 16*time.Millisecond)
}

func TestTrialsDoNotRaiseTheLowestRoundTripOfAFullLink(t *testing.T) {
	p := path{rate: 500 * units.Kbit, rtt: 40 * time.Millisecond, wiredRTT: 4 * time.Millisecond, queue: 2000}
	assert.Less(t, p.queueBesideFetches(t, false, 4, 2*time.Second, 3*time.Minute), 70*time.Millisecond)
}

// One station's drain does not shorten a queue that others keep, so it must not take that for a longer path.
func TestStationsWithOneQueueDoNotTakeEachOthersForThePath(t *testing.T) {
	const ms = time.Millisecond
	for name, most := range map[string]time.Duration{"sent": 40 * ms, "steered": 160 * ms} {
		t.Run(name, func(t *testing.T) {
			cfg := simtest.Over(emu.Config{Rate: 20 * units.Mbit, Delay: 5 * ms, QueuePackets: 500}, 10*ms, simtest.Settings(t, ""), 1)
			cfg.Neighbours = true
			w := simtest.Start(t, cfg)
			call := w.Call()
			for station := range uint8(6) {
				receiver, sender := simtest.Connect(t, w, sim.Dial{Station: station})
				if name == "steered" {
					sender = receiver
				}
				sender.Write(sim.Endless)
				w.Run(2300 * ms)
			}
			w.Run(8 * time.Second)
			assert.Len(t, simtest.Radio(w).Stations, 6)
			assert.Less(t, call.Percentile(50), most)
		})
	}
}

// Each flow that was there takes another part of the added delay for a queue of its ACKs, and a new one none of it.
func TestFlowsThatDisagreeOnALongerPathFillIt(t *testing.T) {
	const ms = time.Millisecond
	for _, flows := range []struct{ old, fresh int }{{4, 0}, {1, 1}, {1, 3}} {
		for _, delay := range []struct{ down, up time.Duration }{{15 * ms, 15 * ms}, {21 * ms, 21 * ms}, {22 * ms, 22 * ms}, {25 * ms, 25 * ms}, {60 * ms, 60 * ms}, {30 * ms, 100 * ms}} {
			t.Run(fmt.Sprint(flows, delay.down, delay.up), func(t *testing.T) {
				t.Parallel()
				p := path{rate: 6 * units.Mbit, rtt: 20 * ms, queue: 1000}
				w := p.start(t, "")
				clients := downloads(t, w, make([]uint8, flows.old)...)
				w.Run(3 * time.Second)
				w.Down.Link().SetDelay(w.Now(), delay.down)
				w.Up.Link().SetDelay(w.Now(), delay.up)
				w.Run(3 * time.Second)
				clients = append(clients, downloads(t, w, make([]uint8, flows.fresh)...)...)
				w.Run(20 * time.Second)
				call := w.Call()
				_, total := p.shares(w, 4*time.Second, clients...)
				assert.Greater(t, total, 0.92)
				assert.Less(t, call.Percentile(50)-delay.down-delay.up, 30*ms)
			})
		}
	}
}

// Step by step, so that the queue takes up the difference unseen. One drain does not empty it.
func TestAPathThatBecomesFarShorterLosesItsQueue(t *testing.T) {
	for name, open := range sentAndSteered {
		t.Run(name, func(t *testing.T) {
			p := path{rate: 10 * units.Mbit, rtt: 400 * time.Millisecond, queue: 1000}
			w := p.start(t, "")
			receiver := open(t, w)
			w.Run(10 * time.Second)
			for delay := p.rtt / 2; delay >= 0; delay -= 2 * time.Millisecond {
				w.Down.Link().SetDelay(w.Now(), delay)
				w.Run(30 * time.Millisecond)
			}
			p.rtt /= 2
			w.Run(map[string]time.Duration{"sent": 24 * time.Second, "steered": 64 * time.Second}[name])
			_, total, queue := p.beside(w, receiver)
			assert.Greater(t, total, 0.95)
			assert.Less(t, queue, p.rtt/4)
		})
	}
}

// In the fade, four segments are a queue of 300 ms.
func TestASlowLinksOwnQueueDoesNotPassForThePath(t *testing.T) {
	p := path{rate: 2 * units.Mbit, rtt: 40 * time.Millisecond, queue: 1000}
	w := p.start(t, "")
	client, call := downloads(t, w, 0)[0], w.Call()
	w.Run(5 * time.Second)
	p.rate = 160 * units.Kbit
	w.Down.Link().SetRate(w.Now(), p.rate)
	w.Run(5 * time.Second)
	w.Up.Link().Stall(w.Now(), 4*time.Second)
	_, total := p.shares(w, 200*time.Second, client)
	assert.Greater(t, total, 0.6, "the call takes a third")
	assert.Less(t, call.Percentile(50), 250*time.Millisecond)
}
