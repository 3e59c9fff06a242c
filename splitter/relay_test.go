package splitter_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim/simtest"
	"pepd/internal/operator/sizing"
)

// A packet that has to wait for the pace is copied, and so are all behind it. That costs a quarter of the speed.
func TestAFastLinksBatchesPassWithoutACopy(t *testing.T) {
	for _, batch := range []int{2, 8, 16} {
		for _, gap := range []time.Duration{ms / 4, ms} {
			t.Run(fmt.Sprint(batch, " each ", gap), func(t *testing.T) {
				const warmUp, rounds, size = 2000, 200, 44 * 1448
				r, err := sizing.NewRig(simtest.Settings(t, ""))
				require.NoError(t, err)
				defer r.Close()
				for round := range warmUp { // the rig's server heeds no window
					r.Round(1+round*batch/warmUp, min(size, units.Bytes(1+round)*1448), gap)
				}
				r.Relayed = 0
				for range rounds {
					r.Round(batch, size, gap)
				}
				assert.Equal(t, rounds*batch, r.Relayed)
			})
		}
	}
}
