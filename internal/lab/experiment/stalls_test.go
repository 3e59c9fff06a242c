package experiment

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
)

func TestFRTO(t *testing.T) {
	t.Parallel()
	r, err := frto(t.Context(), Options{Runs: 9, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	for _, recovery := range []string{"SACK", "NewReno"} {
		row := func(link frtoLink, sender string) *frtoRow {
			return r.rows[frtoCase{link.name, sender + ", " + recovery}]
		}
		plain := row(stallingLink, "plain")
		require.Zero(t, plain.spurious.mean())
		for _, detector := range []string{"F-RTO", "Eifel"} {
			stalled := row(stallingLink, detector)
			require.Positive(t, stalled.spurious.median(), detector)
			assert.Less(t, stalled.resent.mean(), plain.resent.mean()/2, detector)
			assert.Less(t, stalled.seconds.mean(), plain.seconds.mean(), detector)
		}
		assert.Greater(t, row(stallingLink, "Eifel").lost.mean(), row(stallingLink, "F-RTO").lost.mean(), "reverting overflows the queue")
		assert.Greater(t, row(slowAckingLink, "plain").seconds.mean(), row(droppingLink, "plain").seconds.mean())

		for _, link := range []frtoLink{droppingLink, failingLink} {
			require.Positive(t, row(link, "F-RTO").timeouts.median(), link.name)
			assert.LessOrEqual(t, row(link, "F-RTO").seconds.quantile(0.25), row(link, "plain").seconds.quantile(0.75), link.name)
		}
	}
}

func TestEveryResponseSavesRetransmissions(t *testing.T) {
	t.Parallel()
	r, err := stallResponses(t.Context(), Options{Runs: 5, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	needless := func(row responseRow) float64 { return row.resent.mean() - row.drops.mean() }
	var halving, reverting float64
	for number, rows := range r.rows {
		plain, responses := rows[0], rows[1:4]
		require.Zero(t, plain.spurious.mean(), number)
		for _, row := range responses {
			require.Positive(t, row.spurious.mean(), number)
			assert.Less(t, needless(row), needless(plain)*0.6, number)
		}
		assert.Less(t, rows[4].drops.mean(), 1.25*plain.drops.mean(), "the default's drops, probes among them, in %s", number)
		halving, reverting = halving+responses[0].drops.mean(), reverting+responses[1].drops.mean()
	}
	assert.Less(t, halving, reverting, "drops")
}

func TestDCLORWastesTheLeast(t *testing.T) {
	t.Parallel()
	r, err := dclorShare(t.Context(), Options{Runs: 1, Seed: 1}, 0.2)
	require.NoError(t, err)
	t.Log(r)
	plain, dclor := r.rows["plain"], r.rows["DCLOR"]
	require.Positive(t, dclor.spurious.mean())
	for i, cell := range dclor.sizes {
		size := dclorMix[i].size
		assert.Less(t, cell.waste.mean(), plain.sizes[i].waste.mean()/2, size)
		assert.Less(t, cell.waste.mean(), r.rows["F-RTO"].sizes[i].waste.mean(), size)
		assert.Less(t, cell.waste.mean(), r.rows["Eifel"].sizes[i].waste.mean(), size)
		assert.Less(t, cell.mean.mean(), 1.25*plain.sizes[i].mean.mean(), size)
	}
}

func TestCircuitStallsAsOftenAsTheDraftSays(t *testing.T) {
	m := impairer{circuits: map[uint16]*circuit{}}
	m.open(0, 1, 1)
	const seconds = 100_000
	stalled := 0.0
	for i := range seconds {
		if now := units.Instant(0).Add(time.Duration(i)*time.Second + ms); m.circuits[1].admit(now) > now {
			stalled++
		}
	}
	const perDraw = 0.05*5 + 0.005*8
	assert.InDelta(t, perDraw/(1+perDraw), stalled/seconds, 0.01)
}
