package intercept

import (
	"testing"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

func loggedPacket(t testing.TB, prefix string) []byte {
	e := netlink.NewAttributeEncoder()
	e.ByteOrder = be
	e.Uint32(logAttrMark, 7)
	e.Uint32(logAttrInDevice, 2)
	e.Uint32(logAttrOutDevice, 3)
	e.Uint32(logAttrSequence, 99)
	e.String(logAttrPrefix, prefix)
	e.Bytes(logAttrPayload, []byte("hello"))
	b, err := e.Encode()
	require.NoError(t, err)
	return append(netfilterHeader(unix.AF_INET, 0), b...)
}

func TestParseLogged(t *testing.T) {
	var a datapath.Arrival
	number, ok := parseLogged(loggedPacket(t, logPrefix), &a)
	assert.True(t, ok)
	assert.EqualValues(t, 99, number)
	assert.Equal(t, datapath.Arrival{Route: datapath.Route{In: 2, Out: 3, Mark: 7}, Data: []byte("hello"), Logged: true, Unverified: true}, a)

	for _, prefix := range []string{"", "pepd's neighbour"} {
		number, ok = parseLogged(loggedPacket(t, prefix), &a)
		assert.False(t, ok, "a flush, or what another rule has logged")
		assert.EqualValues(t, 99, number)
	}
}

func TestDropsAreCountedOnce(t *testing.T) {
	var d drops
	d.see(&d.queued, 5)
	d.see(&d.logged, 1<<32-2)
	assert.Zero(t, d.count)
	d.overflow()
	assert.EqualValues(t, 1, d.count)
	d.see(&d.logged, 2)
	assert.EqualValues(t, 3, d.count, "with the one that the overflow told of")
	d.see(&d.queued, 8)
	assert.EqualValues(t, 5, d.count)
}

func TestLoopIsBusyByItsLastPeriod(t *testing.T) {
	var m dutyMeter
	now := units.Instant(time.Hour)
	run := func(work, rest time.Duration) bool {
		for end := now.Add(2 * dutyPeriod); now < end; now = now.Add(work + rest) {
			m.wait(now.Add(work), now.Add(work+rest))
		}
		return m.busy(now)
	}
	assert.False(t, m.busy(now), "at the start")
	assert.False(t, run(time.Millisecond, 4*time.Millisecond))
	assert.True(t, run(time.Millisecond, 2*time.Millisecond))
	assert.False(t, run(0, time.Minute))
	assert.True(t, m.busy(now.Add(dutyPeriod)), "with no wait at all")
}
