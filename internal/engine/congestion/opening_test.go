package congestion_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/config"
	"pepd/internal/engine/congestion"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

func TestOpeningsAreBounded(t *testing.T) {
	const mss = 1448
	for name, c := range map[string]struct {
		start      congestion.Start
		first, all units.Bytes
	}{
		"by the flows":           {congestion.Start{RTT: time.Second}, 10 * mss, 20 * 10 * mss},
		"by a known rate":        {congestion.Start{RTT: time.Second, Rate: 400 * units.Kbit}, 10 * mss, 34 * mss},
		"by a configured trip":   {congestion.Start{RTT: 2 * time.Millisecond, Guessed: true}, 8 * mss, 8 * mss},
		"by the size of a train": {congestion.Start{RTT: time.Second, Window: 100}, (packet.MaxPayload/mss - 1) * mss, 20 * (packet.MaxPayload/mss - 1) * mss},
	} {
		c.start.MSS = mss
		p := congestion.New(0, config.Delay, c.start)
		for flow := range 20 {
			n := p.Opening(0, units.MiB, 0, 0)
			if p.Sent(0, n); flow == 0 {
				assert.Equal(t, c.first, n, name)
			}
		}
		assert.Equal(t, c.all, p.InFlight(), name)
	}
}
