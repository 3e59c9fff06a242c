package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
)

func TestAPathThatBecomesLongerIsFilledAgain(t *testing.T) {
	const ms = time.Millisecond
	for _, c := range []struct {
		rate     units.Rate
		from, to time.Duration
	}{
		{60 * units.Kbit, 30 * ms, 730 * ms}, {120 * units.Kbit, 30 * ms, 230 * ms}, {units.Mbit, 20 * ms, 1010 * ms},
		// These grow by no more than the few segments that the window has to spare.
		{2 * units.Mbit, 20 * ms, 50 * ms}, {10 * units.Mbit, 8 * ms, 20 * ms}, {20 * units.Mbit, 4 * ms, 15 * ms}, {50 * units.Mbit, 9500 * time.Microsecond, 15 * ms},
	} {
		for name, open := range map[string]func(*testing.T, *sim.World) *sim.Socket{
			"sent":    func(t *testing.T, w *sim.World) *sim.Socket { return downloads(t, w, 0)[0] },
			"steered": func(t *testing.T, w *sim.World) *sim.Socket { return inflows(t, w, sim.Stack{})[0] },
		} {
			t.Run(fmt.Sprint(name, " ", c.rate, " ", c.to), func(t *testing.T) {
				t.Parallel()
				p := path{rate: c.rate, rtt: c.from, queue: 1000}
				w := p.start(t, "")
				receiver := open(t, w)
				w.Run(5 * time.Second)
				w.Down.Link().SetDelay(w.Now(), c.to/2)
				w.Up.Link().SetDelay(w.Now(), c.to/2)
				w.Run(min(60*time.Second, 20*time.Second+40*c.to))
				_, total := p.shares(w, 10*time.Second, receiver)
				assert.Greater(t, total, 0.9)
			})
		}
	}
}

// In the fade, four segments are a queue of 300 ms.
func TestASlowLinksOwnQueueDoesNotPassForThePath(t *testing.T) {
	p := path{rate: 2 * units.Mbit, rtt: 40 * time.Millisecond, queue: 1000}
	w := p.start(t, "")
	client, call := downloads(t, w, 0)[0], w.Call()
	w.Run(5 * time.Second)
	p.rate = 160 * units.Kbit
	w.Down.Link().SetRate(w.Now(), p.rate)
	w.Run(5 * time.Second)
	w.Up.Link().Stall(w.Now(), 4*time.Second)
	_, total := p.shares(w, 200*time.Second, client)
	assert.Greater(t, total, 0.6, "the call takes a third")
	assert.Less(t, call.Percentile(50), 250*time.Millisecond)
}
