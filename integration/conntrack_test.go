package integration

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

// Conntrack judges a reset by the last ACK that it has followed, in 32 bits.
func TestResetArrivesAfterHalfTheSequenceSpace(t *testing.T) {
	r := newRig(t, testbed.Config{})
	r.allow(3 * time.Minute)
	f := r.connect()
	require.NoError(t, f.dialed.SetReadBuffer(int(128*units.KiB)))
	wrote := background(func() error { return f.down.write(2*units.GiB + 256*units.MiB) })
	r.await("the server is far ahead of the client's window", func() bool { return r.blocked(f.accepted) })
	require.NoError(t, f.down.read(2*units.GiB+256*units.MiB))
	require.NoError(t, <-wrote)
	r.requireStillSplit(1)
	r.reset(f.accepted)
	r.requireEnd(f.down, f.down.drain(), unix.ECONNRESET)
}

func TestIdleFlowsKeepTheLongTimeoutAfterAHandBack(t *testing.T) {
	const count = 30
	r := newRig(t, testbed.Config{Radio: testbed.Emulated(emu.Config{Rate: 100 * units.Mbit, QueuePackets: 100, Loss: 0.02})})
	var flows []*flow
	for range count {
		f := r.connect()
		r.pass(400*units.KiB, f.down)
		flows = append(flows, f)
	}
	r.requireStillSplit(count)
	require.NoError(t, r.pepd.Stop(r.ctx))
	for _, f := range flows {
		r.pass(1, f.up)
		r.pass(1, f.down)
	}
	for _, f := range flows {
		r.awaitLongLife(f)
	}
}

func (r *rig) setTimeout(state string, d time.Duration) {
	r.t.Helper()
	require.NoError(r.t, r.Gateway.Sysctl("net.netfilter.nf_conntrack_tcp_timeout_"+state, fmt.Sprint(d.Seconds())))
}

func TestFlowIsHandedBackWithTheRoutersPresentTimeout(t *testing.T) {
	t.Parallel()
	const long = 48 * time.Hour
	for name, lengthen := range map[string]func(*rig){
		"by the sysctl": func(r *rig) { r.setTimeout("established", long) },
		"by a policy": func(r *rig) {
			r.nft(r.Gateway, "add table ip long",
				fmt.Sprintf("add ct timeout ip long days { protocol tcp; l3proto ip; policy = { established: %v }; }", long.Seconds()),
				"add chain ip long early { type filter hook prerouting priority mangle; }",
				`add rule ip long early meta l4proto tcp ct state new ct timeout set "days"`)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newIdleRig(t, testbed.Config{})
			r.setTimeout("established", time.Minute)
			r.start()
			lengthen(r)
			f := r.connect()
			r.exchange(f, little)
			r.requireStillSplit(1)
			time.Sleep(time.Second) // for which pepd goes by its last reading
			require.NoError(t, r.pepd.Stop(r.ctx))
			_, left := r.tracked(f)
			assert.Greater(t, left, long/2)
		})
	}
}

func TestEntryOutlastsAnOutageAfterAFIN(t *testing.T) {
	r := newRig(t, testbed.Config{})
	for _, state := range []string{"fin_wait", "close_wait", "time_wait"} {
		r.setTimeout(state, 3*time.Second)
	}
	require.NoError(t, r.Gateway.Sysctl("net.netfilter.nf_conntrack_tcp_loose", "0"))
	f := r.connect()
	deaf := r.strand(f.down, r.Client)
	require.NoError(t, f.accepted.CloseWrite())
	r.await("the FIN's repeats are further apart than that", func() bool { return r.tcpInfo(f.accepted).Backoff > 5 })
	deaf.remove()
	r.requireEnd(f.down, f.down.drain(), io.EOF)
	r.requireStillSplit(1)
}

func TestEntryOfAFlowThatWasGivenUpSoonExpires(t *testing.T) {
	r := newRig(t, testbed.Config{}, "[limits]", `silence_timeout = "1s"`)
	f := r.connect()
	r.strand(f.down, r.Client)
	require.NotErrorIs(t, f.up.drain(), io.EOF)
	require.Equal(t, 1, r.totals().FlowsGivenUp)
	state, left := r.tracked(f)
	assert.Equal(t, "CLOSE", state)
	assert.LessOrEqual(t, left, 10*time.Second)
}

// Limits on connections, and NAT with few ports, count an entry for as long as it seems open.
func TestEntryOfAFlowThatWasResetBehindHeldBytesSoonExpires(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		// The receiver's ACKs go on coming after the sender's last packet, as conntrack would believe a RST right behind that.
		r := newRig(t, testbed.Config{})
		r.run(r.Gateway, "tc", "qdisc", "add", "dev", map[direction]string{download: testbed.RadioInterface, upload: testbed.WiredInterface}[d],
			"root", "tbf", "rate", "500kbit", "burst", "2k", "latency", "1s")
		f := r.connect()
		s := f.stream(d)
		require.NoError(t, s.write(little))
		r.await("pepd has acknowledged the data", func() bool { return r.unacknowledged(s.from) == 0 })
		require.NoError(t, s.read(little/2))
		r.reset(s.from)
		r.requireEnd(s, s.drain(), unix.ECONNRESET)
		r.awaitNoFlows()
		state, left := r.tracked(f)
		assert.Equal(t, "CLOSE", state)
		assert.LessOrEqual(t, left, 10*time.Second)
	})
}

func TestFlowIsSplitWhateverBecomesOfItsConntrackMark(t *testing.T) {
	t.Parallel()
	for name, rule := range map[string]string{
		"always overwritten":  "ct mark set 0x88",
		"overwritten in time": "ct bytes > 500000 ct mark set 0x88",
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, slowToward(download))
			require.NoError(t, r.Gateway.Sysctl("net.netfilter.nf_conntrack_acct", "1"))
			overwritten := r.watch(r.Gateway, "forward", "meta l4proto tcp "+rule)
			r.transferSplit(1)
			r.requireStillSplit(1)
			assert.Positive(t, overwritten.packets())
		})
	}
}

func TestBitOfTheMarkIsSetOnlyWhileItMisleadsNoRule(t *testing.T) {
	r := newRig(t, testbed.Config{})
	f := r.connect()
	r.exchange(f, little)
	marked := func(want string) func() bool {
		return func() bool {
			return strings.Contains(r.run(r.Gateway, "conntrack", "-L", "-p", "tcp", "--mark", want), "ESTABLISHED")
		}
	}
	r.watch(r.Gateway, "forward", "ct mark & 0x08000000 == 0")
	r.await("the bit is set", marked("0x08000000"))
	restores := r.watch(r.Gateway, "forward", "meta mark set ct mark")
	r.await("the bit is clear", marked("0"))
	r.exchange(f, little)
	restores.remove()
	r.await("the bit is set again", marked("0x08000000"))
	r.requireStillSplit(1)
	r.requireCarried(2*little, 2*little)
}
