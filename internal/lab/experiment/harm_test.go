package experiment

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
)

func TestNoHarmAtTheEdges(t *testing.T) {
	t.Parallel()
	r, err := harmOver(t.Context(), Options{Seed: 1}, []sweepLink{
		{rate: 30 * units.Kbit, rtt: 200 * ms, depth: 1},
		{rate: 30 * units.Kbit, rtt: 1200 * ms, depth: 8},
		{rate: 300 * units.Kbit, rtt: 30 * ms, loss: sweepLoss{0.1, 4}, depth: 0.25},
		// The handshake is repeated, so a host that only sends gives no round trip.
		{rate: 300 * units.Kbit, rtt: 1200 * ms, depth: 1},
		{rate: 3 * units.Mbit, rtt: 2 * ms, depth: 0.25},
		{rate: 3 * units.Mbit, rtt: 30 * ms, depth: 2, kind: policedKind},
		{rate: 3 * units.Mbit, rtt: 30 * ms, depth: 2, kind: wiredLossKind},
		// A burst takes a whole small window, whose packets have all met some queue.
		{rate: 3 * units.Mbit, rtt: 2 * ms, loss: sweepLoss{0.01, 4}, depth: 8},
		// A first flight loses its last segment.
		{rate: 3 * units.Mbit, rtt: 2 * ms, depth: 2, kind: bbrKind},
		// Copies of a transfer's last segments take the policer's tokens.
		{rate: 300 * units.Kbit, rtt: 200 * ms, depth: 2, kind: policedKind},
	}, oneFlowWorks)
	require.NoError(t, err)
	require.Len(t, r.points, 10*len(oneFlowWorks))
	assert.Empty(t, r.harmed(), "%v", r)
}

// Most of six first flights is lost, so for a while all that arrives are retransmissions, 0.4 s apart.
func TestFlowsDoNotTimeOutBehindEachOthersRetransmissions(t *testing.T) {
	t.Parallel()
	r, err := harmOver(t.Context(), Options{Seed: 1}, []sweepLink{
		{rate: 30 * units.Kbit, rtt: 2 * ms, depth: 1}, {rate: 30 * units.Kbit, rtt: 200 * ms, depth: 1},
		{rate: 3 * units.Mbit, rtt: 2 * ms, depth: 2, kind: policedKind},
	}, []sweepWork{{"parallel", parallelCost}})
	require.NoError(t, err)
	require.Len(t, r.points, 3)
	assert.Empty(t, r.harmed(), "%v", r)
}

// On so short a path, whole rounds of retransmissions meet an empty bucket. One link alone would be a matter of luck.
func TestFetchesThroughANearbyPolicer(t *testing.T) {
	t.Parallel()
	var links []sweepLink
	for rate := 2 * units.Mbit; rate <= 5*units.Mbit; rate += 200 * units.Kbit {
		links = append(links, sweepLink{rate: rate, rtt: 2 * ms, depth: 2, kind: policedKind})
	}
	r, err := harmOver(t.Context(), Options{Seed: 1}, links, []sweepWork{{"fetches", fetchesCost}})
	require.NoError(t, err)
	var ratios sample
	for _, p := range r.points {
		ratios.add(p.ratio())
	}
	assert.Less(t, ratios.mean(), harmLimit, "%v", r)
}

func TestManyThinFlowsCauseNoCollapse(t *testing.T) {
	t.Parallel()
	pepd, err := sim.Settings("")
	require.NoError(t, err)
	for link, limit := range map[sweepLink]float64{
		{rate: 300 * units.Kbit, rtt: 30 * ms, depth: 8}:                             harmLimit,
		{rate: 3 * units.Mbit, rtt: 30 * ms, depth: 8, loss: sweepLoss{share: 0.01}}: harmLimit,
		// These are overloaded. Timeouts must back off on the first, and requests get no ACKs of their own on the second.
		{rate: 30 * units.Kbit, rtt: 1200 * ms, depth: 8}: harmLimit,
		{rate: 30 * units.Kbit, rtt: 30 * ms, depth: 1}:   harmLimit,
		// No queue shows that copies are too many here, or none that lasts.
		{rate: 3 * units.Mbit, rtt: 30 * ms, depth: 2, kind: policedKind}:           harmLimit,
		{rate: 300 * units.Kbit, rtt: 1200 * ms, depth: 1, loss: sweepLoss{0.1, 4}}: harmLimit,
	} {
		p := harmPoint{link: link, work: &exchangesWork}
		require.NoError(t, p.measure(pepd, 1, 3, func() bool { return false }))
		assert.Less(t, p.ratio(), limit, "%v", link)
	}
}

func TestSplitFlowTakesAFairShare(t *testing.T) {
	t.Parallel()
	r, err := shareOver(t.Context(), Options{Runs: 1, Seed: 1}, []sweepLink{
		{rate: 2 * units.Mbit, rtt: 10 * ms, depth: 8}, {rate: 2 * units.Mbit, rtt: 60 * ms, depth: 0.5},
		{rate: 2 * units.Mbit, rtt: 60 * ms, depth: 2}, {rate: 2 * units.Mbit, rtt: 300 * ms, depth: 0.5},
		{rate: 2 * units.Mbit, rtt: 10 * ms, depth: 0.5},
		{rate: 300 * units.Kbit, rtt: 300 * ms, depth: 8}, {rate: 10 * units.Mbit, rtt: 60 * ms, depth: 0.5},
		{rate: 300 * units.Kbit, rtt: 300 * ms, depth: 2},
	})
	require.NoError(t, err)
	// In some runs here, the split flow takes the other's queue for the path, and three quarters of the link.
	tiny, err := shareOver(t.Context(), Options{Runs: 5, Seed: 1}, []sweepLink{{rate: 300 * units.Kbit, rtt: 10 * ms, depth: 0.5}})
	require.NoError(t, err)
	for _, p := range append(r.points, tiny.points...) {
		for _, shares := range p.shares {
			assert.InDelta(t, 0.5, shares.median(), 1.0/6, "%v", p.link)
		}
	}
}
