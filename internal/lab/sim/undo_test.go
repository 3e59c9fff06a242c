package sim_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/config"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

func TestAHostUndoesASpuriousTimeout(t *testing.T) {
	link := emu.Config{Rate: 20 * units.Mbit, Delay: 100 * time.Millisecond, QueuePackets: 5000}
	for name, dial := range map[string]sim.Dial{
		"CUBIC":                {},
		"BBR":                  {Server: sim.Stack{Congestion: config.BBR}},
		"without timestamps":   {Server: sim.Stack{NoTimestamps: true}},
		"with its window full": {Client: sim.Stack{Buffer: 600 * units.KiB}},
	} {
		t.Run(name, func(t *testing.T) {
			w := simtest.Start(t, sim.Config{Seed: 1, Down: link, Up: link})
			client, server := w.Connect(dial)
			server.Write(sim.Endless)
			w.Run(4 * time.Second)
			w.Down.Link().Stall(w.Now(), 3*time.Second)
			w.Run(3*time.Second + 500*time.Millisecond)
			before := client.Received
			w.Run(time.Second)
			assert.EqualValues(t, 1, server.Stats().SpuriousTimeouts)
			assert.Less(t, server.Stats().BytesResent, 10*units.KiB)
			assert.Greater(t, client.Received-before, link.Rate.Over(time.Second).Scale(0.9))
		})
	}
}
