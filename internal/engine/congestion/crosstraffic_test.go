package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

func TestTheBurstOfACallAfterAStallIsNotCompetedWith(t *testing.T) {
	const segment, aim, burst = 1448, 100 * time.Millisecond, 400 * units.Kbit
	competes := func(mean units.Rate) bool {
		var c crossTraffic
		c.endRound(&round{minRTT: aim}, 2*units.Mbit, aim, segment)
		for range enterRounds {
			c.set(CrossRates{Now: burst, Mean: mean})
			c.endRound(&round{minRTT: 3 * time.Second}, 100*units.Kbit, aim, segment)
		}
		return c.competing
	}
	assert.False(t, competes(60*units.Kbit))
	assert.True(t, competes(burst))
}
