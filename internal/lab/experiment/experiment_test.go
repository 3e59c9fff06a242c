package experiment

import (
	"context"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/config"
)

func TestAutoIsAsGoodAsAnyDetection(t *testing.T) {
	t.Parallel()
	r, err := timeouts(t.Context(), Options{Runs: 5, Seed: 1})
	require.NoError(t, err)
	t.Log(r)
	for key, other := range r.cells {
		auto := r.cells[timeoutCase{key.peer, config.DetectAuto, key.situation}]
		if key.situation != "Loss" {
			require.Positive(t, other.timeouts.median(), "%v", key)
		}
		const segmentKB = 1.5
		most := other.resentKB.quantile(0.75)
		if key.situation == "Loss" && key.peer == "neither" {
			most *= 1.5 // without SACK each timeout costs a window, and auto has more of them, to end sooner
		}
		assert.LessOrEqual(t, auto.resentKB.quantile(0.25), most+segmentKB, "%v", key)
		assert.LessOrEqual(t, auto.seconds.quantile(0.25), 1.02*other.seconds.quantile(0.75)+0.02, "%v", key)
		if key.detection == config.DetectNone && key.situation != "Loss" && key.situation != "Outage" {
			assert.Less(t, auto.resentKB.median(), other.resentKB.median()/10, "%v", key)
		}
	}
}

func TestSeedDecidesTheReport(t *testing.T) {
	e, err := Find("frto")
	require.NoError(t, err)
	report := func(seed uint64) string {
		r, err := e.Run(t.Context(), Options{Runs: 1, Seed: seed})
		require.NoError(t, err)
		return r.String()
	}
	first := report(1)
	assert.Equal(t, first, report(1))
	assert.NotEqual(t, first[len(first)/2:], report(2)[len(first)/2:])
}

func TestCancelEndsEveryExperiment(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	for _, e := range All() {
		_, err := e.Run(ctx, Options{})
		assert.ErrorIs(t, err, context.Canceled, e.Name)
	}
}

func TestUnknownNameListsTheExperiments(t *testing.T) {
	_, err := Find("quic")
	assert.ErrorContains(t, err, `unknown experiment "quic": choose one of frto, `)
}

func TestNoNameChoosesEveryExperiment(t *testing.T) {
	chosen, err := Choose(nil)
	require.NoError(t, err)
	assert.Len(t, chosen, len(All()))
}

func TestSampleGivesMedianAndQuartiles(t *testing.T) {
	assert.Equal(t, "2.50 (1.75 to 3.25)", sample{4, 1, 3, 2}.format(2))
	assert.Equal(t, "7 (7 to 7)", sample{7}.format(0))
}

func TestSampleGivesMeanAndStandardError(t *testing.T) {
	assert.Equal(t, "4.00 ± 1.15", sample{2, 4, 6}.formatMean(2))
	assert.Equal(t, "7 ± 0", sample{7}.formatMean(0))
}
