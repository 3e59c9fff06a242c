package integration

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

// The client is deaf, so no ACK can have opened the window.
func TestServersLargerInitialWindowIsOnTheRadioAtOnce(t *testing.T) {
	const size units.Bytes = 30 * 1400
	r := newRig(t, testbed.Config{Wired: testbed.Emulated(emu.Config{Delay: 100 * time.Millisecond}), Radio: testbed.Emulated(emu.Config{Delay: 25 * time.Millisecond})})
	r.ip(r.Server, "route add %v dev %s initcwnd 32 congctl cubic", r.Gateway.Addr(r.family), testbed.HostInterface)
	f := r.connect()
	r.requireSplit(1)
	deaf := r.deafen(r.Client)
	require.NoError(t, f.down.write(size))
	r.await("all of it has been sent", func() bool { return r.radio().BytesSent >= size })

	deaf.remove()
	require.NoError(t, f.down.read(size))
	r.requireStillSplit(1)
}
