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
func fetchAtOnce(t *testing.T, radio emu.Config, pepd *config.Config, server sim.Stack, flows int, size units.Bytes) time.Duration {
	t.Helper()
	w := simtest.Start(t, simtest.Over(radio, 30*time.Millisecond, pepd, 1))
	clients := make([]*sim.Socket, flows)
	for i := range clients {
		var far *sim.Socket
		clients[i], far = w.Connect(sim.Dial{Server: server})
		far.OnRead = func() { far.Write(size) }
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
						with, without := fetchAtOnce(t, radio, simtest.Settings(t, ""), sim.Stack{}, flows, size), fetchAtOnce(t, radio, nil, sim.Stack{}, flows, size)
						assert.Less(t, with.Seconds()/without.Seconds(), 1.06, "tail probes behind a long queue take up to 5 %")
					})
				}
			}
		}
	}
}

func TestAServersLargerInitialWindowIsMatched(t *testing.T) {
	for _, rtt := range []time.Duration{40 * time.Millisecond, 150 * time.Millisecond, 600 * time.Millisecond} {
		for _, window := range []int{16, 32, 44} {
			for _, flows := range []int{1, 4} {
				for _, size := range []units.Bytes{20_000, 45_000, 120_000} {
					t.Run(fmt.Sprint(rtt, " ", window, " ", flows, " of ", size), func(t *testing.T) {
						radio, server := emu.Config{Rate: 50 * units.Mbit, Delay: rtt / 2, QueuePackets: 1000}, sim.Stack{InitialWindow: window}
						with, without := fetchAtOnce(t, radio, simtest.Settings(t, ""), server, flows, size), fetchAtOnce(t, radio, nil, server, flows, size)
						assert.Less(t, with.Seconds()/without.Seconds(), 1.05)
					})
				}
			}
		}
	}
}

func TestASmallInitialWindowInThePolicyStands(t *testing.T) {
	const rtt = 600 * time.Millisecond
	radio, pepd := emu.Config{Rate: 50 * units.Mbit, Delay: rtt / 2, QueuePackets: 1000}, simtest.Settings(t, "[[policy]]\ninitial_window = 4")
	assert.Greater(t, fetchAtOnce(t, radio, pepd, sim.Stack{InitialWindow: 32}, 1, 30_000), 2*rtt)
}
