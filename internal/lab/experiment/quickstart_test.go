package experiment

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestQuickStartGainsMostOnMiddlingFiles(t *testing.T) {
	t.Parallel()
	r, err := startups(t.Context(), Options{Runs: 1, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	for _, link := range startupLinks[2:] {
		gain := func(i int) float64 { return r.gain(link.name, link.sizes[i], withGrants) }
		const middle, last = 2, 4
		require.Positive(t, r.cells[startupCase{link.name, withGrants.name, link.sizes[middle]}].grants.median())
		require.Zero(t, r.cells[startupCase{link.name, withoutGrants.name, link.sizes[middle]}].grants.median())
		assert.InDelta(t, 1, gain(0), 0.01, "a file that fits the initial window")
		assert.Greater(t, gain(middle), 1.5, link.name)
		assert.Less(t, gain(last), gain(middle), link.name)
	}
}

func TestThresholdAvoidsTheOvershoot(t *testing.T) {
	t.Parallel()
	r, err := overshoot(t.Context(), Options{Runs: 1, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	assert.Greater(t, r.rows["none"].near.lost.median(), 10.0)
	assert.Greater(t, r.rows["qs"].near.lost.median(), 10.0)
	capped := r.rows["qsthresh"]
	require.Positive(t, capped.near.grants.median())
	assert.Zero(t, capped.search.lost.mean())
	assert.Less(t, 2*capped.near.seconds.median(), r.rows["none, without SACK and RACK"].near.seconds.median())
}

func TestShareAndExtremeApproveMoreThanTarget(t *testing.T) {
	t.Parallel()
	const users = 2
	r, err := grantsFor(t.Context(), Options{Runs: 2, Seed: 1}, []int{users}, 30*time.Second)
	require.NoError(t, err)
	t.Log(r)
	row := func(router string) *grantsRow { return r.rows[grantsCase{users, router}] }
	require.Zero(t, row("none").approved.mean())
	require.Positive(t, row("target").approved.mean())
	assert.Greater(t, row("share").approved.mean(), row("target").approved.mean())
	assert.Greater(t, row("extreme").quickBytes.mean(), row("target").quickBytes.mean())
	assert.Less(t, row("extreme").seconds.mean(), row("none").seconds.mean())
	assert.Less(t, row("target").failed.mean(), 5.0)
}

func TestHandoffVariants(t *testing.T) {
	t.Parallel()
	r, err := handoffSweeps(t.Context(), Options{Runs: 1, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	afterMoveUp, afterBreak := map[string]float64{}, map[string]float64{}
	for _, moment := range handoffMoments {
		up := func(sender string) *handoffRow { return r.rows[handoffCase{upwardSweep.figure, sender, moment}] }
		down := func(sender string) *handoffRow { return r.rows[handoffCase{downwardSweep.figure, sender, moment}] }
		assert.Less(t, up("slowstart").afterKB.mean(), up("qsthresh").afterKB.mean(), moment)
		assert.Less(t, 2*up("qsthresh").lost.mean(), up("qs").lost.mean(), moment)
		assert.Less(t, 1.5*down("qsthresh").lost.mean(), down("none").lost.mean(), moment)
		for _, asking := range []string{"qs", "qsthresh"} {
			require.Positive(t, up(asking).grants.mean(), moment)
			require.Positive(t, down(asking).grants.mean(), moment)
		}
		for _, sender := range handoffSenders {
			afterMoveUp[sender.name] += up(sender.name).afterKB.mean()
			afterBreak[sender.name] += down(sender.name).afterKB.mean()
		}
	}
	assert.Less(t, afterMoveUp["slowstart"], afterMoveUp["qs"])
	assert.Greater(t, min(afterBreak["qs"], afterBreak["qsthresh"]), 1.5*max(afterBreak["none"], afterBreak["slowstart"]))
}
