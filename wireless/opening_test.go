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

// fetchAtOnce returns how long new connections of one host take for an answer each.
func fetchAtOnce(t *testing.T, radio emu.Config, pepd *config.Config, flows int, size units.Bytes) time.Duration {
	t.Helper()
	w := simtest.Start(t, simtest.Over(radio, 30*time.Millisecond, pepd, 1))
	clients := make([]*sim.Socket, flows)
	for i := range clients {
		var server *sim.Socket
		clients[i], server = w.Connect(sim.Dial{})
		server.OnRead = func() { server.Write(size) }
	}
	w.Run(2 * time.Second)
	start := w.Now()
	for _, client := range clients {
		client.Write(100)
	}
	for _, client := range clients {
		require.True(t, w.RunUntil(time.Minute, func() bool { return client.Received == size }))
	}
	if pepd != nil {
		require.EqualValues(t, flows, w.Gateway.Status().Totals.FlowsSplit)
	}
	return w.Now().Sub(start)
}

func TestFlowsThatBeginTogetherAreNoSlowerThanWithoutAProxy(t *testing.T) {
	for _, rate := range []units.Rate{2 * units.Mbit, 50 * units.Mbit} {
		for _, rtt := range []time.Duration{20 * time.Millisecond, 80 * time.Millisecond, 600 * time.Millisecond} {
			for _, flows := range []int{1, 6, 20} {
				for _, size := range []units.Bytes{13_000, 40_000} {
					t.Run(fmt.Sprint(rate, " ", rtt, " ", flows, " of ", size), func(t *testing.T) {
						radio := emu.Config{Rate: rate, Delay: rtt / 2, QueuePackets: 1000}
						with, without := fetchAtOnce(t, radio, simtest.Settings(t, ""), flows, size), fetchAtOnce(t, radio, nil, flows, size)
						assert.Less(t, with.Seconds()/without.Seconds(), 1.06, "tail probes behind a long queue take up to 5 %")
					})
				}
			}
		}
	}
}
