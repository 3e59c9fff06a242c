package wireless_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// exchange has each of so many connections of one host ask for an answer after another.
func exchange(t *testing.T, w *sim.World, flows int, stack sim.Stack, answer units.Bytes) (clients []*sim.Socket) {
	t.Helper()
	const request = 100
	for range flows {
		client, server := simtest.Connect(t, w, sim.Dial{Client: stack})
		server.OnRead = func() { server.Write(answer) }
		client.OnRead = func() {
			if client.Received%answer == 0 {
				client.Write(request)
			}
		}
		clients = append(clients, client)
	}
	for _, client := range clients {
		client.Write(request)
	}
	return clients
}

// Each flow is thin, and none would do harm by being quick to repeat itself. Together they would choke the link.
func TestThinFlowsThatFillALinkDoNotFillItWithRepeats(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		path
		flows  int
		stack  sim.Stack
		answer units.Bytes
	}{
		"a queue that outgrows the timers": {path{rate: 300 * units.Kbit, rtt: 80 * ms}, 20, sim.Stack{NoTimestamps: true}, 1000},
		"copies of small answers":          {path{rate: units.Mbit, rtt: 30 * ms, loss: 0.02}, 40, sim.Stack{}, 600},
		"copies, and a short queue":        {path{rate: 5 * units.Mbit, rtt: 100 * ms, loss: 0.02}, 100, sim.Stack{}, 1400},
		"copies of longer answers' ends":   {path{rate: units.Mbit, rtt: 30 * ms, loss: 0.01}, 20, sim.Stack{}, 7200},
	} {
		t.Run(name, func(t *testing.T) {
			c.wiredRTT, c.queue = 30*ms, 300
			w := c.start(t, "")
			clients := exchange(t, w, c.flows, c.stack, c.answer)
			w.Run(5 * time.Second)
			before := simtest.Radio(w)
			_, total := c.shares(w, 20*time.Second, clients...)
			after := simtest.Radio(w)
			repeats := after.BytesResent + after.BytesRedundant - before.BytesResent - before.BytesRedundant
			assert.Less(t, float64(repeats)/float64(after.BytesSent-before.BytesSent), c.loss+0.05)
			assert.Greater(t, total, 0.85)
		})
	}
}

func TestCopiesComeBackWhenTheCrowdHasGone(t *testing.T) {
	w := thinPath.start(t, "")
	clients := exchange(t, w, 200, sim.Stack{}, 1400)
	w.Run(10 * time.Second)
	for _, client := range clients {
		client.OnRead = nil
	}
	game(t, w, 0)
	w.Run(5 * time.Second) // a crowd teaches nothing of the radio's own loss
	latency := game(t, w, 0)
	w.Run(90 * time.Second)
	assert.Less(t, latency.Percentile(99), thinPath.oneWay()+40*time.Millisecond)
}

func TestDelayedACKsDoNotPassForAFullLink(t *testing.T) {
	w := thinPath.start(t, "")
	host := sim.Dial{Client: sim.Stack{AckDelay: 40 * time.Millisecond, NoQuickAcks: true}}
	simtest.Streams(t, w, 40, host, 120, 300*time.Millisecond, 30*time.Second)
	latency := simtest.Streams(t, w, 40, host, 120, 300*time.Millisecond, 30*time.Second)
	assert.Less(t, latency.Percentile(99), thinPath.oneWay()+40*time.Millisecond)
}
