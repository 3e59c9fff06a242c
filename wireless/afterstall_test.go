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

// holdUps delay a link's packets for some time, and lose none.
var holdUps = map[string]func(w *sim.World, p path, length time.Duration){
	"stall":             func(w *sim.World, _ path, length time.Duration) { interruptRadio(w, emu.Stall, length) },
	"stall of the data": func(w *sim.World, _ path, length time.Duration) { w.Down.Link().Stall(w.Now(), length) },
	"stall of the ACKs": func(w *sim.World, _ path, length time.Duration) { w.Up.Link().Stall(w.Now(), length) },
	"fade": func(w *sim.World, p path, length time.Duration) {
		w.Down.Link().SetRate(w.Now(), 15*units.Kbit)
		w.After(length, func() { w.Down.Link().SetRate(w.Now(), p.rate) })
	},
}

// All that was sent before a fade is lost, and what is resent gives no round trip.
func TestTheRateIsSearchedForWhileAnOutagesLossesAreResent(t *testing.T) {
	p := path{rate: 5 * units.Mbit, rtt: 600 * time.Millisecond, wiredRTT: 20 * time.Millisecond, queue: 500}
	w := p.start(t, "")
	clients := downloads(t, w, 0)
	w.Run(10 * time.Second)
	w.Down.Link().SetRate(w.Now(), p.rate/100)
	w.Run(3 * time.Second)
	interruptRadio(w, emu.Outage, 2*time.Second)
	w.Run(2 * time.Second)
	w.Down.Link().SetRate(w.Now(), p.rate)
	_, total := p.shares(w, 12*time.Second, clients...)
	assert.Greater(t, total, 0.45)
}

// The ACKs that end a stall have round trips of 20 s, and then a whole flight is lost.
func TestALossSoonAfterAStallIsNotWaitedForAsLongAgain(t *testing.T) {
	const ms, length, outage = time.Millisecond, 20 * time.Second, 500 * time.Millisecond
	p := path{rate: 3 * units.Mbit, rtt: 60 * ms, wiredRTT: 30 * ms, queue: 200}
	for client, stack := range clientStacks {
		for name, holdUp := range holdUps {
			for _, flows := range []int{1, 4} {
				t.Run(fmt.Sprint(client, "/", name, "/", flows), func(t *testing.T) {
					t.Parallel()
					for _, gap := range []time.Duration{0, 45 * ms, 100 * ms, 300 * ms} {
						w := p.start(t, "")
						clients := stackDownloads(t, w, stack, flows)
						w.Run(2 * time.Second)
						holdUp(w, p, length)
						w.Run(length + gap)
						interruptRadio(w, emu.Outage, outage)
						w.Run(outage + 4*time.Second)
						each, total := p.shares(w, time.Second, clients...)
						assert.Greater(t, total, 0.7, "after %v", gap)
						assert.NotContains(t, each, 0.0, "after %v", gap)
					}
				})
			}
		}
	}
}

// Each message waits longer than the timer's limit, behind others' queue or on a long path.
func TestALongRoundTripOutgrowsTheTimersLimit(t *testing.T) {
	for _, delay := range []time.Duration{1500 * time.Millisecond, 8 * time.Second} {
		w := bloatPath.start(t, "")
		clients := exchange(t, w, 1, sim.Stack{}, 500)
		w.Run(2 * time.Second)
		w.Down.Link().SetDelay(w.Now(), delay)
		w.Run(25 * delay)
		timeouts, received := simtest.Radio(w).Timeouts, clients[0].Received
		w.Run(12 * delay)
		assert.Positive(t, timeouts)
		assert.Greater(t, clients[0].Received, received)
		assert.Equal(t, timeouts, simtest.Radio(w).Timeouts, delay)
	}
}

// Segments take 0.8 s each, so flows time out again and again while their data is on its way.
func TestFlowsThatTimeOutInAFadeLetItsQueueDrain(t *testing.T) {
	p := path{rate: 3 * units.Mbit, rtt: 60 * time.Millisecond, wiredRTT: 30 * time.Millisecond, queue: 200}
	for client, stack := range clientStacks {
		for _, flows := range []int{1, 4, 12, 40} {
			w := p.start(t, "")
			stackDownloads(t, w, stack, flows)
			w.Run(2 * time.Second)
			holdUps["fade"](w, p, time.Minute)
			w.Run(time.Second)
			before := w.Down.Link().Stats()
			w.Run(12 * time.Second)
			after := w.Down.Link().Stats()
			assert.Positive(t, simtest.Radio(w).Timeouts)
			assert.Less(t, after.BytesOffered-before.BytesOffered, (after.BytesDelivered-before.BytesDelivered)*2/3, "%s, %d flows", client, flows)
		}
	}
}

func stackDownloads(t *testing.T, w *sim.World, stack sim.Stack, n int) (clients []*sim.Socket) {
	t.Helper()
	for range n {
		client, server := simtest.Connect(t, w, sim.Dial{Client: stack})
		server.Write(sim.Endless)
		clients = append(clients, client)
	}
	return clients
}
