package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim/simtest"
)

// A token bucket lets the first packets pass at the wire's speed.
func TestAShapersBurstIsNotTakenForItsRate(t *testing.T) {
	const rate = 16 * units.Mbit
	for _, rtt := range []time.Duration{200 * time.Microsecond, 2 * time.Millisecond, 10 * time.Millisecond} {
		for _, burst := range []units.Bytes{4000, 16_000, 64_000} {
			t.Run(fmt.Sprint(rtt, " ", burst), func(t *testing.T) {
				radio := emu.Config{Rate: rate, Delay: rtt / 2, QueuePackets: 300, Shaper: emu.Shaper{Burst: burst, Peak: 1000 * units.Mbit}}
				w := simtest.Start(t, simtest.Over(radio, 0, simtest.Settings(t, ""), 1))
				client := downloads(t, w, 0)[0]
				w.Run(200 * time.Millisecond)
				call := w.Call()
				w.Run(300 * time.Millisecond)
				assert.InEpsilon(t, payloadShare*float64(rate), float64(simtest.Radio(w).Rate), 0.1)
				assert.Less(t, call.Percentile(100), rtt+25*time.Millisecond)
				assert.Greater(t, client.Received, rate.Over(400*time.Millisecond))
			})
		}
	}
}

// CoDel drops more and more until the queue is under 5 ms. Taken for the radio's loss, that would call for a larger window.
func TestSQMDropsLittle(t *testing.T) {
	const length = 40 * time.Second
	for _, rate := range []units.Rate{3 * units.Mbit, 15 * units.Mbit} {
		for _, rtt := range []time.Duration{2 * time.Millisecond, 20 * time.Millisecond, 60 * time.Millisecond, 120 * time.Millisecond, 300 * time.Millisecond} {
			t.Run(fmt.Sprint(rate, " ", rtt), func(t *testing.T) {
				radio := emu.Config{Rate: rate, Delay: rtt / 2, QueuePackets: 1000, SQM: true}
				w := simtest.Start(t, simtest.Over(radio, 30*time.Millisecond, simtest.Settings(t, ""), 1))
				client := downloads(t, w, 0)[0]
				w.Run(length)
				stats := w.Down.Link().Stats()
				assert.Less(t, float64(stats.QueueDrops)/float64(stats.PacketsOffered), 0.035)
				assert.Greater(t, client.Received, rate.Over(length).Scale(0.92*payloadShare))
			})
		}
	}
}
