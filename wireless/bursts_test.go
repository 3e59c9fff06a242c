package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// Streams that leave the link room show no more than their own mean rate. Their bursts must not be held to that.

func TestSteeringDoesNotTakeASendersPauseForAQueue(t *testing.T) {
	const flows, size = 4, 10_000
	for _, stack := range []sim.Stack{{}, {NoTimestamps: true}} {
		for _, interval := range []time.Duration{200 * time.Millisecond, time.Second} {
			t.Run(fmt.Sprint("timestamps ", !stack.NoTimestamps, ", ", interval), func(t *testing.T) {
				w := modemPath.start(t, "")
				var latency sim.Latencies
				var senders, receivers []*sim.Socket
				for range flows {
					sender, receiver := simtest.Connect(t, w, sim.Dial{Client: stack, Inbound: true})
					latency.Stream(sender, receiver, size, interval, 20*time.Second)
					senders, receivers = append(senders, sender), append(receivers, receiver)
				}
				w.Run(22 * time.Second)
				assert.Less(t, latency.Percentile(90), modemPath.oneWay()+modemPath.rate.TimeFor(2*size))

				for i, sender := range senders {
					receivers[i].OnRead = nil
					sender.Write(sim.Endless)
				}
				w.Run(5 * time.Second)
				_, total, queue := modemPath.beside(w, receivers...)
				assert.Greater(t, total, 0.95, "once they have data enough")
				assert.Less(t, queue, steeredQueue)
			})
		}
	}
}

func TestANextHopsWindowLetsBurstsGo(t *testing.T) {
	const hosts, size = 4, 9375
	p := path{rate: 5 * units.Mbit, rtt: 150 * time.Millisecond, wiredRTT: 30 * time.Millisecond, queue: 60}
	w := p.start(t, "")
	var latency sim.Latencies
	for host := range uint8(hosts) {
		// Such a host's late ACKs look like a queue, which ends the next hop's search.
		client, server := simtest.Connect(t, w, sim.Dial{Station: host, Client: sim.Stack{NoTimestamps: true, AckDelay: 160 * time.Millisecond, NoQuickAcks: true}})
		latency.Stream(server, client, size, time.Second, 30*time.Second)
	}
	w.Run(32 * time.Second)
	assert.Less(t, latency.Percentile(75), p.oneWay()+p.rate.TimeFor(2*size))
}
