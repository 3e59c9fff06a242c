package experiment

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var singleRun = Options{Runs: 1, Seed: 1}

func TestRDBRepairsALossInOneInterval(t *testing.T) {
	t.Parallel()
	r := &rdbLossResult{singleRun, slices.DeleteFunc(rdbLossRows(), func(row *rdbLossRow) bool { return row.loss != 0.02 || row.gap > 50*ms })}
	require.NoError(t, r.run(t.Context()))
	t.Log(r)
	require.Len(t, r.rows, 2)
	for _, row := range r.rows {
		tcp, four, eight, auto := row.ours[0].p99.median(), row.ours[1].p99.median(), row.ours[2].p99.median(), row.ours[3].p99.median()
		oneInterval := float64((rdbRTT + row.gap) / ms)
		assert.GreaterOrEqual(t, tcp, float64(2*rdbRTT/ms), row.gap)
		assert.InEpsilon(t, oneInterval, eight, 0.05, row.gap)
		assert.Equal(t, rdbRTT/row.gap < 4, four < 1.05*oneInterval, "a limit of 4 bundles only below 4 packets in flight")
		assert.Less(t, auto, eight, row.gap)
	}
}

func TestUncappedRDBCrowdsOutOthers(t *testing.T) {
	t.Parallel()
	r := newRDBCross(singleRun)
	r.latency = slices.DeleteFunc(r.latency, func(row *crossRow) bool {
		return row.bed.thin != 16 || row.bed.gap != 30*ms || row.thesis == crossFigures{}
	})
	r.share = r.share[:1]
	require.NoError(t, runCrossRows(t.Context(), singleRun, slices.Concat(r.latency, r.share)))
	t.Log(r)
	tcp, rdb, thick := r.latency[0], r.latency[1], r.share[0]
	require.Greater(t, rdb.expansion.median(), 3.0)
	assert.InEpsilon(t, tcp.thesis.test.mean, tcp.testAcks.mean.median(), 0.1)
	assert.Less(t, rdb.testAcks.p99.median(), tcp.testAcks.p99.median())
	assert.Greater(t, rdb.plainLoss.median(), 2*tcp.plainLoss.median())
	assert.Less(t, rdb.greedyMB.median(), 0.7*tcp.greedyMB.median())
	assert.InEpsilon(t, thick.plainMB.median(), thick.testMB.median(), 0.2, "a thick flow gains nothing by RDB")
}

func TestRDBSparesSkypeItsRetransmissions(t *testing.T) {
	t.Parallel()
	r := &rdbTracesResult{singleRun, traceCases()[:1]}
	require.NoError(t, r.run(t.Context()))
	t.Log(r)
	tcp, rdb, auto := r.cases[0].ours[0], r.cases[0].ours[1], r.cases[0].ours[2]
	assert.InEpsilon(t, 150, tcp.latency.median(), 0.05)
	assert.Greater(t, rdb.expansion.median(), 2.0)
	assert.Less(t, rdb.resent.median(), tcp.resent.median()/10)
	assert.Less(t, rdb.delay.median(), tcp.delay.median()/4)
	assert.Less(t, auto.delay.median(), tcp.delay.median()/4)
}

func TestPepdWidensTheWorkingRegion(t *testing.T) {
	t.Parallel()
	r, err := regionAt(t.Context(), singleRun, []mediaPoint{{100 * ms, 0.01}, {100 * ms, 0.1}})
	require.NoError(t, err)
	t.Log(r)
	for _, row := range r.rows {
		assert.Equal(t, row.paperVoice(), row.voiceTCP.voice(), row.loss)
		assert.Equal(t, row.paperVideo(), row.videoTCP.video(), row.loss)
		assert.Less(t, row.voiceTCP.p95.median(), row.videoTCP.p95.median(), "small packets fare better")
		assert.True(t, row.voicePepd.voice() && row.videoPepd.video(), row.loss)
	}
}

// The stream never fills the link, whose rate so stays unknown, and has 15 full segments on their way.
func TestVideoGetsCopiesOnALongPath(t *testing.T) {
	t.Parallel()
	at := mediaPoint{300 * ms, 0.02}
	var delays mediaDelays
	require.NoError(t, delays.job(t.Context(), singleRun, pepdSender, at, videoSize)())
	assert.Less(t, delays.p95.median(), float64(at.rtt/ms), "a retransmission takes longer")
}

func TestSchemesShortenVideoDelay(t *testing.T) {
	t.Parallel()
	r := &schemesResult{singleRun, schemePaths()[:1]}
	p := r.paths[0]
	p.length = 30 * time.Second
	require.NoError(t, r.run(t.Context()))
	t.Log(r)
	assert.Greater(t, p.ours[splitInTwo].packets.median(), 1.5*p.ours[oneConnection].packets.median())
	for _, i := range []int{splitInTwo, roundRobinTwo, shortestOfTwo, shortestOfFive} {
		assert.Greater(t, p.cut(p.ours[i].p95), 10.0, schemes()[i].name)
		assert.Less(t, p.ours[twoPepds].p95.median(), p.ours[i].p95.median(), schemes()[i].name)
	}
	assert.Less(t, p.ours[shortestOfTwo].p95.median(), p.ours[roundRobinTwo].p95.median())
	assert.InDelta(t, 50, p.ours[shortestOfFive].unmergedP95.median(), 1, "the one-way delay, as in Table VIII")
	assert.Greater(t, p.ours[shortestOfFive].p95.median(), 75.0, "merging brings head-of-line blocking back")
}

func TestModelFollowsNewReno(t *testing.T) {
	t.Parallel()
	r, err := modelAt(t.Context(), singleRun, []mediaPoint{{100 * ms, 0.005}, {300 * ms, 0.02}})
	require.NoError(t, err)
	t.Log(r)
	for _, c := range r.cases {
		reno := &c.simulated[0]
		assert.True(t, c.agrees(reno), "%+v", c.flow)
		if c.class() != overloadClass {
			assert.InDelta(t, 0, c.error(95, reno.p95), 40, "%+v", c.flow)
		}
	}
}
