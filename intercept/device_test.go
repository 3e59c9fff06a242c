package intercept

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

func TestOffloadOutlastsAnOutageButNotLossAfterLoss(t *testing.T) {
	var h health
	now := units.Instant(0).Add(time.Hour)
	for range 100 {
		now = now.Add(time.Millisecond)
		h.note(now, datapath.BurstLost)
	}
	assert.Zero(t, h.plainUntil)
	for range lostBursts - 1 {
		now = now.Add(time.Second)
		h.note(now, datapath.BurstLost)
	}
	assert.Equal(t, now.Add(retrialTime), h.plainUntil)
}

func TestOneFlowsVerdictBlocksADeviceOnlyBriefly(t *testing.T) {
	var h health
	now := units.Instant(0)
	for _, verdict := range []struct{ after, blocks time.Duration }{
		{time.Second, firstBlock}, {time.Second, retrialTime}, {retrialTime + time.Second, retrialTime},
		{time.Hour, firstBlock}, {2 * firstBlock, retrialTime},
	} {
		now = now.Add(verdict.after)
		h.note(now, datapath.NothingGetsOut)
		assert.Equal(t, verdict.blocks, h.blockedUntil.Sub(now), "at %v", now.Sub(0))
	}
}
