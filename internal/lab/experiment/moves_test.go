package experiment

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestAMoveIsLevelWithBBR(t *testing.T) {
	t.Parallel()
	r, err := movesOver(t.Context(), Options{Runs: 1, Seed: 1}, []move{
		// The host has the whole first flight already, and what was lost with the old radio is not the new one's loss.
		{from: "lte", to: "satellite", gap: 500 * ms},
		// The break is shorter than a round trip, so the old flight is given up only once it has been overtaken.
		{from: "satellite", to: "lte", gap: 500 * ms},
		{from: "wlan", to: "egprs", loss: 0.05, gap: 3 * time.Second},
	})
	require.NoError(t, err)
	require.Len(t, r.points, 3)
	for _, p := range r.points {
		assert.Greater(t, p.ratio(), 0.97, "%+v", p.move)
	}
}
