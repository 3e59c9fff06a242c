package wireless

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/congestion"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

func TestWhatOpposesSmallSegments(t *testing.T) {
	const mss = 256
	for name, c := range map[string]struct {
		answer, unsplit units.Bytes // for each segment
		want            congestion.Opposite
	}{
		"an ACK for each": {0, 0, congestion.OnlyAcks},
		"split data":      {mss, 0, congestion.SplitData},
		"unsplit data":    {0, mss, congestion.UnsplitData},
	} {
		var out, in crossMeter
		var split datapath.SplitBytes
		var others units.Bytes
		var now units.Instant
		for range 100 {
			count(&split.Sent, mss, 1)
			count(&split.Received, c.answer, 1)
			others += c.unsplit
			now = now.Add(100 * time.Millisecond)
			out.read(now, split.Sent.All, split.Sent)
			in.read(now, split.Received.All+others, split.Received)
		}
		assert.Equal(t, c.want, in.opposing(&out), name)
	}
}
