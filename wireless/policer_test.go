package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/config"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

func TestLittleIsSentInVainIntoAPolicer(t *testing.T) {
	const length = 30 * time.Second
	for _, rtt := range []time.Duration{20 * time.Millisecond, 80 * time.Millisecond, 300 * time.Millisecond} {
		for _, policer := range []emu.Policer{
			{Rate: 2 * units.Mbit, Burst: 64_000}, {Rate: 8 * units.Mbit, Burst: 15_000}, {Rate: 1500 * units.Kbit, Burst: 1_000_000},
		} {
			for _, loss := range []float64{0, 0.02} {
				t.Run(fmt.Sprint(rtt, policer, loss), func(t *testing.T) {
					radio := emu.Config{Rate: 20 * units.Mbit, Delay: rtt / 2, QueuePackets: 500, Loss: loss, Policer: policer}
					runs := uint64(1)
					if loss > 0 {
						runs = 8
					}
					var offered, delivered units.Bytes
					for seed := range runs {
						w := simtest.Start(t, simtest.Over(radio, 10*time.Millisecond, simtest.Settings(t, ""), seed+1))
						client := downloads(t, w, 0)[0]
						w.Run(length)
						stats := w.Down.Link().Stats()
						offered, delivered = offered+stats.BytesOffered/units.Bytes(runs), delivered+stats.BytesDelivered/units.Bytes(runs)
						assert.Greater(t, client.Received, policer.Rate.Over(length).Scale(0.8*payloadShare))
					}
					// The search costs about a round trip of the radio's own rate, or two if the burst hides the policer.
					assert.Less(t, offered, delivered.Scale(1.15)+radio.Rate.Over(rtt)+min(policer.Burst, radio.Rate.Over(rtt))*3/2)
				})
			}
		}
	}
}

// Each answer is one segment, so that only probes and timeouts find the losses.
func TestShortAnswersDoNotStormAPolicer(t *testing.T) {
	const flows, answer = 24, 1000
	radio := emu.Config{Rate: 10 * units.Mbit, Delay: 5 * time.Millisecond, QueuePackets: 100, Policer: emu.Policer{Rate: 300 * units.Kbit, Burst: 15_000}}
	sentPerByte := func(pepd *config.Config) float64 {
		w := simtest.Start(t, simtest.Over(radio, 20*time.Millisecond, pepd, 1))
		var clients []*sim.Socket
		for range flows {
			client, server := w.Connect(sim.Dial{})
			server.OnRead = func() { server.Write(answer) }
			client.OnRead = func() {
				if client.Received%answer == 0 {
					client.Write(100)
				}
			}
			client.Write(100)
			clients = append(clients, client)
		}
		w.Run(time.Minute)
		var received units.Bytes
		for _, client := range clients {
			received += client.Received
		}
		if pepd != nil {
			require.EqualValues(t, flows, w.Gateway.Status().Totals.FlowsSplit)
		}
		return float64(w.Down.Link().Stats().BytesOffered) / float64(received)
	}
	with, without := sentPerByte(simtest.Settings(t, "")), sentPerByte(nil)
	assert.Less(t, with, 1.5*without)
}
