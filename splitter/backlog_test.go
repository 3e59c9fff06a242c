package splitter_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

const processorSpeed = 400 * units.Mbit

// A crowd is downloads through a gateway that is slower than its links.
type crowd struct {
	*sim.World
	clients, servers []*sim.Socket
}

func newCrowd(t *testing.T, flows int, wiredRTT time.Duration, loss float64, size units.Bytes) *crowd {
	t.Helper()
	radio := emu.Config{Rate: 5 * processorSpeed, Delay: ms / 2, QueuePackets: 5000, Loss: loss}
	c := &crowd{World: simtest.Start(t, simtest.Over(radio, wiredRTT, simtest.Settings(t, ""), 1))}
	c.Gateway.Processor.Speed = processorSpeed
	for range flows {
		client, server := simtest.Connect(t, c.World, sim.Dial{})
		c.clients, c.servers = append(c.clients, client), append(c.servers, server)
	}
	for _, server := range c.servers {
		server.Write(size)
	}
	return c
}

// measure runs for a second, and returns the flows' goodputs and the mean backlog.
func (c *crowd) measure() (each []units.Rate, all units.Rate, backlog units.Bytes) {
	const steps = 1000
	for _, client := range c.clients {
		each = append(each, -client.Received.Per(time.Second))
	}
	for range steps {
		c.Run(time.Second / steps)
		backlog += c.Gateway.Processor.Backlog / steps
	}
	for i, client := range c.clients {
		each[i] += client.Received.Per(time.Second)
		all += each[i]
	}
	return each, all, backlog
}

func TestSlowProcessorIsKeptBusyWithAShortBacklog(t *testing.T) {
	t.Parallel()
	for _, flows := range []int{8, 32} {
		for _, wiredRTT := range []time.Duration{ms / 5, 20 * ms} {
			t.Run(fmt.Sprint(flows, "/", wiredRTT), func(t *testing.T) {
				t.Parallel()
				c := newCrowd(t, flows, wiredRTT, 0, sim.Endless)
				c.Run(2*time.Second + 25*wiredRTT) // the windows that were offered in slow start must be used up first
				each, all, backlog := c.measure()
				assert.Positive(t, c.Gateway.Status().Totals.WindowTurns)
				assert.Greater(t, all, processorSpeed.Scale(0.9), "headers and ACKs take 6 %")
				assert.Less(t, backlog, 512*units.KiB)
				assert.Greater(t, slices.Min(each), slices.Max(each).Scale(0.7))
			})
		}
	}
}

func TestWindowsThatGoUnusedHoldUpNoOther(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, 16, ms/5, 0, sim.Endless)
	c.Run(500 * ms)
	require.Positive(t, c.Gateway.Status().Totals.WindowTurns)
	for i := range 7 {
		c.servers[i].Vanish()
		c.clients[7+i].Pause(true)
	}
	c.Run(time.Second)
	each, _, _ := c.measure()
	assert.Greater(t, each[14]+each[15], processorSpeed.Scale(0.85))
}

func TestFlowsThatTakeTurnsEndWhole(t *testing.T) {
	t.Parallel()
	const size = 2 * units.MiB
	for name, event := range map[string]func(*crowd){
		"undisturbed":      func(*crowd) {},
		"handed back":      func(c *crowd) { c.Gateway.Splitter.Refuse(c.Now(), datapath.Stopping) },
		"faster processor": func(c *crowd) { c.Gateway.Processor.Speed *= 100 },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCrowd(t, 16, ms/5, 0.001, size)
			require.True(t, c.RunUntil(time.Second, func() bool { return c.Gateway.Status().Totals.WindowTurns > 100 }))
			event(c)
			for i, client := range c.clients {
				require.True(t, closeBoth(c.World, client, c.servers[i]))
				assert.Equal(t, size, client.Received)
			}
			c.Run(10 * time.Second)
			simtest.RequireEmpty(t, c.World)
		})
	}
}

func TestTwoFlowsKeepTheirWindows(t *testing.T) {
	t.Parallel()
	c := newCrowd(t, 2, ms/5, 0, sim.Endless)
	c.Run(time.Second)
	_, all, _ := c.measure()
	assert.Greater(t, all, processorSpeed.Scale(0.85))
	assert.Zero(t, c.Gateway.Status().Totals.WindowTurns)
}

func TestWindowsTakeNoTurnsWhileTheRadioIsSlower(t *testing.T) {
	t.Parallel()
	radio := emu.Config{Rate: processorSpeed / 4, Delay: 5 * ms, QueuePackets: 1000}
	cfg := simtest.Over(radio, 10*ms, simtest.Settings(t, ""), 1)
	cfg.Wired.Rate = processorSpeed / 2
	w := simtest.Start(t, cfg)
	w.Gateway.Processor.Speed = processorSpeed
	client, server := simtest.Connect(t, w, sim.Dial{})
	simtest.Transfer(t, w, server, client, 10*units.MiB)
	assert.Zero(t, w.Gateway.Status().Totals.WindowTurns)
}
