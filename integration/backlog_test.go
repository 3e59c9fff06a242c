package integration

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

func TestWindowsTakeTurnsBehindABacklog(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		// The first part of each write fits in a window, and all of those are more than the daemon reads at once.
		const flows, first, rest = 96, 64 * units.KiB, 256 * units.KiB
		r := newRig(t, testbed.Config{}, "[limits]\nflow_buffer = \"128KiB\"")
		var streams []*stream
		for range flows {
			s := r.connect().stream(d)
			require.NoError(t, s.from.SetWriteBuffer(int(2*first)))
			r.pass(rest, s)
			streams = append(streams, s)
		}
		before := r.totals().WindowTurns
		r.freeze()
		for _, s := range streams {
			require.NoError(t, s.write(first))
		}
		r.signal(unix.SIGCONT)
		r.pass(rest, streams...)
		for _, s := range streams {
			require.NoError(t, s.read(first))
		}
		assert.Greater(t, r.totals().WindowTurns, before)
		r.shut(streams...)
		r.requireStillSplit(flows)
	})
}
