package wireless_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// As in steering_test.go, the simulator's client is the far server.

// fetch sends a request, and returns how long its answer of the given size takes.
func fetch(t *testing.T, w *sim.World, far, near *sim.Socket, size units.Bytes) time.Duration {
	t.Helper()
	start := w.Now()
	simtest.Transfer(t, w, near, far, 100)
	simtest.Transfer(t, w, far, near, size)
	return w.Now().Sub(start)
}

func TestDownloadsThatBeginTogetherQueueLittleMoreThanTheirInitialWindows(t *testing.T) {
	for _, c := range []struct {
		flows     int
		unstamped bool
	}{{16, false}, {40, false}, {16, true}, {40, true}} {
		t.Run(fmt.Sprintf("%+v", c), func(t *testing.T) {
			p := modemPath
			p.rate = 250 * units.Kbit * units.Rate(c.flows)
			w := p.start(t, "")
			var senders, receivers []*sim.Socket
			for range c.flows {
				far, near := simtest.Connect(t, w, sim.Dial{Inbound: true, Server: sim.Stack{NoTimestamps: c.unstamped}})
				far.OnRead = func() { far.Write(sim.Endless) }
				senders, receivers = append(senders, far), append(receivers, near)
			}
			for _, near := range receivers {
				near.Write(100)
			}
			call := w.Call()
			_, total := p.shares(w, 10*time.Second, receivers...)
			assert.Greater(t, total, 0.93)
			initialWindows := p.rate.TimeFor(units.Bytes(len(senders)) * 10 * 1500)
			assert.Less(t, call.Percentile(100)-p.rtt, initialWindows*8/5, "six of them are lent more")
		})
	}
}

// Nothing then tells a sender that has yet to use its window from one whose data waits in a queue.
func TestSlowStartWithoutTimestampsIsNotTakenForAQueue(t *testing.T) {
	for _, rtt := range []time.Duration{200 * time.Millisecond, 600 * time.Millisecond} {
		for _, size := range []units.Bytes{60_000, 120_000, 300_000, 1_000_000} {
			for _, c := range []struct{ server, asked bool }{{true, true}, {true, false}, {false, false}} {
				took := func(stack sim.Stack) time.Duration {
					w := path{rate: 100 * units.Mbit, rtt: rtt, queue: 10_000}.start(t, "")
					far, near := simtest.Connect(t, w, sim.Dial{Inbound: c.server, Client: stack})
					if c.asked {
						simtest.Transfer(t, w, near, far, 100)
					}
					simtest.Transfer(t, w, far, near, size)
					return w.Elapsed()
				}
				assert.InEpsilon(t, took(sim.Stack{}), took(sim.Stack{NoTimestamps: true}), 0.02, "%v over %v, %+v", size, rtt, c)
			}
		}
	}
}

func TestALoneServerMayBeginWithALargeWindow(t *testing.T) {
	const size = 40 * 1448
	w := modemPath.start(t, "")
	far, near := simtest.Connect(t, w, sim.Dial{Inbound: true, Client: sim.Stack{InitialWindow: 40}})
	assert.Less(t, fetch(t, w, far, near, size), modemPath.rtt+modemPath.rate.TimeFor(size*11/10))
}

func TestABrowsersServersMayBeginWithLargeWindows(t *testing.T) {
	const connections, size = 6, 24 * 1448
	p := path{rate: 100 * units.Mbit, rtt: 200 * time.Millisecond, queue: 1000}
	w := p.start(t, "")
	for range 3 {
		var browser []*sim.Socket
		for range connections {
			far, near := simtest.Connect(t, w, sim.Dial{Inbound: true, Client: sim.Stack{InitialWindow: 32}})
			far.OnRead = func() { far.Write(size) }
			browser = append(browser, near)
		}
		for _, near := range browser {
			near.Write(100)
		}
		w.Run(p.rtt * 3 / 2)
		for _, near := range browser {
			assert.EqualValues(t, size, near.Received, "within one round trip")
		}
	}
}

func TestNoWindowThatAServerCanUseIsTakenBack(t *testing.T) {
	w := modemPath.start(t, "")
	edges := map[uint16]packet.Seq{}
	simtest.Watch(w.Down, func(p *packet.Packet) bool {
		if !p.Flags.Any(packet.SYN) {
			const scale = 9
			edge := p.Ack.Add(units.Bytes(p.Window) << scale)
			before, ok := edges[p.Src().Port()]
			require.False(t, ok && edge.Add(1<<scale).Before(before), "at %v", w.Elapsed())
			edges[p.Src().Port()] = edge
		}
		return true
	})
	var receivers []*sim.Socket
	for i := range uint16(16) {
		far, near := simtest.Connect(t, w, sim.Dial{Inbound: true, Port: 100 + i})
		fetch(t, w, far, near, 20_000)
		far.Write(sim.Endless)
		receivers = append(receivers, near)
	}
	_, total := modemPath.shares(w, 5*time.Second, receivers...)
	assert.Greater(t, total, 0.9)
	assert.Len(t, edges, 16)
}

func TestEachAnswerIsAsGoodAsANewFlow(t *testing.T) {
	const size = 30_000
	w := modemPath.start(t, "")
	inflows(t, w, slices.Repeat([]sim.Stack{{}}, 8)...)
	far, near := simtest.Connect(t, w, sim.Dial{Inbound: true})
	w.Run(5 * time.Second)
	fetch(t, w, far, near, 500_000)
	for range 5 {
		assert.Less(t, fetch(t, w, far, near, size), 2*(modemPath.rtt+steeredQueue)-30*time.Millisecond, "its part of the law would take three rounds")
	}
}

// HTTP/2 sends such updates of its own windows.
func TestMessagesAmidADownloadEarnItNoQueue(t *testing.T) {
	w := modemPath.start(t, "")
	receivers := inflows(t, w, sim.Stack{})
	var told units.Bytes
	receivers[0].OnRead = func() {
		if near := receivers[0]; near.Received > told+32_000 {
			told = near.Received
			near.Write(35)
		}
	}
	w.Run(5 * time.Second)
	_, total, queue := modemPath.beside(w, receivers...)
	assert.Greater(t, total, 0.95)
	assert.Less(t, queue, steeredQueue)
}

func TestAWindowOfOneCoarseUnitNeverStaysClosed(t *testing.T) {
	for _, scale := range []uint8{12, 13, 14} {
		for _, mss := range []units.Bytes{536, 1220, 1360, 1460} {
			t.Run(fmt.Sprint("scale ", scale, ", MSS ", int(mss)), func(t *testing.T) {
				p := modemPath
				p.rate = 2 * units.Mbit
				w := p.start(t, "")
				var pairs [16][2]*sim.Socket
				for i := range pairs {
					far, near := simtest.Connect(t, w, sim.Dial{Inbound: true, Server: sim.Stack{WindowScale: scale, MSS: mss}})
					simtest.Transfer(t, w, far, near, 100)
					pairs[i] = [2]*sim.Socket{far, near}
				}
				for i, pair := range pairs {
					pair[0].Write(200_000 + 97*units.Bytes(i))
				}
				w.Run(30 * time.Second)
				for i, pair := range pairs {
					require.Equal(t, 200_100+97*units.Bytes(i), pair[1].Received)
					for range 3 {
						simtest.Transfer(t, w, pair[0], pair[1], 100)
					}
				}
			})
		}
	}
}

func TestACrowdsQueueIsForgottenOnAnIdleLink(t *testing.T) {
	w := modemPath.start(t, "")
	var senders []*sim.Socket
	var near *sim.Socket
	for range 40 {
		var far *sim.Socket
		far, near = simtest.Connect(t, w, sim.Dial{Inbound: true})
		senders = append(senders, far)
	}
	for _, far := range senders {
		far.Write(30_000)
	}
	w.Run(time.Minute)
	for _, size := range []units.Bytes{1000, 40_000, 70_000} { // with no sample of the queue, and with some
		fetch(t, w, senders[len(senders)-1], near, size)
		assert.Less(t, float64(simtest.Radio(w).Inbound.Queue), 50.0, "after %v", size)
	}
}
