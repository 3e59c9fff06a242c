package experiment

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/lab/emu"
)

func TestPagesAndVideoKeepUpAndSpareACall(t *testing.T) {
	t.Parallel()
	r, err := web(t.Context(), Options{Runs: 8, Seed: 1, Radios: emu.GeneratedRadios()[:1]})
	require.NoError(t, err)
	t.Log(r)
	for _, p := range r.points {
		most := 1.05
		if p.work.call {
			most = 1.15
			delay := p.direct.p95.median()
			if p.modem && p.work.name == "a page beside a call" {
				delay *= 1.2 // its objects are hardly steered; see docs/steering.md
			}
			assert.Less(t, p.pepd.p95.median(), delay, "%s, modem %v", p.work.name, p.modem)
		}
		assert.Less(t, p.pepd.time.mean()/p.direct.time.mean(), most, "%s, modem %v", p.work.name, p.modem)
	}
}
