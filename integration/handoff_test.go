package integration

import (
	"fmt"
	"net/netip"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

// twoRadios differ in rate and round trip, so that one can overtake the other.
func twoRadios() testbed.Config {
	second := emu.Config{Rate: 10 * units.Mbit, Delay: 15 * time.Millisecond, QueuePackets: 100}
	return testbed.Config{Radio: testbed.Emulated(slowLink()), SecondRadio: new(testbed.Emulated(second))}
}

// linkOf returns the status of one of a daemon's links, in the order of its config.
func (r *rig) linkOf(d *testbed.Pepd, i testbed.Radio) testbed.LinkStatus {
	r.t.Helper()
	st, err := d.Status(r.ctx)
	require.NoError(r.t, err)
	require.Greater(r.t, len(st.Links), int(i))
	return st.Links[i]
}

func (r *rig) awaitHandoffs(to testbed.Radio, n int) {
	r.t.Helper()
	r.await(fmt.Sprintf("%d flows have moved to radio %d", n, to), func() bool { return r.linkOf(r.pepd, to).Handoffs >= n })
}

// requireStillSplit checks that n flows were split, and that none was let go.
func (r *rig) requireStillSplit(n int) {
	r.t.Helper()
	r.requireSplit(n)
	totals := r.totals()
	require.Zero(r.t, totals.FlowsHandedBack, "flows handed back")
	require.Zero(r.t, totals.FlowsReset, "flows reset")
}

// busy is keepBusy with a small send buffer, which soon drains at the end.
func (r *rig) busy(s *stream) (finish func()) {
	r.t.Helper()
	require.NoError(r.t, s.from.SetWriteBuffer(int(little)))
	return r.keepBusy(s)
}

// announce runs pepd handoff.
func (r *rig) announce(args ...string) (string, error) {
	out, err := r.Gateway.Run(r.ctx, binary, append([]string{"handoff", "--socket", r.pepd.Socket}, args...)...)
	return string(out), err
}

func TestFlowFollowsARouteChange(t *testing.T) {
	eachFamily(t, twoRadios(), func(t *testing.T, r *rig) {
		f := r.connect()
		finishDown, finishUp := r.busy(f.down), r.busy(f.up)
		require.NoError(t, r.HandOff(testbed.Second))
		r.awaitHandoffs(testbed.Second, 1)
		r.Radio.Outage(testTimeout)
		finishDown()
		finishUp()
		r.requireStillSplit(1)
		second := r.linkOf(r.pepd, testbed.Second)
		assert.Equal(t, 1, second.Handoffs)
		assert.Greater(t, second.BytesSent, little)
		assert.Greater(t, second.BytesReceived, little)
	})
}

// On Ethernet the new link's next hop has to be found first.
func TestFlowMovesToAnEthernetLink(t *testing.T) {
	eachFamily(t, testbed.Config{Radio: testbed.Emulated(slowLink()), SecondRadio: &testbed.LinkConfig{}}, func(t *testing.T, r *rig) {
		finish := r.busy(r.connect().down)
		r.ip(r.Gateway, "link set %s down", testbed.RadioInterface)
		require.NoError(t, r.HandOff(testbed.Second))
		finish()
		r.requireStillSplit(1)
		assert.Equal(t, 1, r.linkOf(r.pepd, testbed.Second).Handoffs)
		assert.Greater(t, r.linkOf(r.pepd, testbed.Second).BytesSent, little)
	})
}

func TestFlowOutlastsItsLinkGoingDown(t *testing.T) {
	cfg := testbed.Config{Radio: testbed.Emulated(slowLink())}
	cfg.Gateway.Sysctls = map[string]string{"net.ipv6.conf.all.keep_addr_on_down": "1"}
	eachFamily(t, cfg, func(t *testing.T, r *rig) {
		finish := r.busy(r.connect().down)
		r.ip(r.Gateway, "link set %s down", testbed.RadioInterface)
		timeouts := r.radio().Timeouts
		r.await("the flow has timed out", func() bool { return r.radio().Timeouts > timeouts })
		r.ip(r.Gateway, "link set %s up", testbed.RadioInterface)
		require.NoError(t, r.Steer(testbed.Down, testbed.First))
		finish()
		r.requireStillSplit(1)
		assert.Equal(t, 1, r.linkOf(r.pepd, testbed.First).Handoffs)
	})
}

func TestPacketsArriveByAnotherLink(t *testing.T) {
	eachFamily(t, twoRadios(), func(t *testing.T, r *rig) {
		f := r.connect()
		finish := r.busy(f.down)
		require.NoError(t, r.Steer(testbed.Up, testbed.Second))
		r.pass(little, f.up)
		assert.Greater(t, r.SecondRadio.Stats(testbed.Up).BytesDelivered, little)
		assert.Zero(t, r.SecondRadio.Stats(testbed.Down).PacketsOffered, "the route to the client has not changed")
		assert.Zero(t, r.linkOf(r.pepd, testbed.Second).Handoffs)

		require.NoError(t, r.Steer(testbed.Down, testbed.Second))
		finish()
		r.requireStillSplit(1)
		assert.Equal(t, 1, r.linkOf(r.pepd, testbed.Second).Handoffs)
	})
}

func TestHandoffCommand(t *testing.T) {
	r := newRig(t, testbed.Config{Radio: testbed.Emulated(slowLink())})
	finish := r.busy(r.connect().down)
	r.Radio.SetDelay(50 * time.Millisecond)
	for _, step := range []struct {
		args  []string
		moved int
	}{
		{[]string{"--rate", "20Mbit", "--rtt", "100ms"}, 1},
		{[]string{"--client", r.Client.Addr(r.family).String(), "--break"}, 1},
		{[]string{"--client", "::ffff:" + r.Client.Addr(r.family).String()}, 1},
		{[]string{"--client", r.Client.Addr(r.family).Next().String()}, 0},
	} {
		out, err := r.announce(append(step.args, "--link", "radio")...)
		require.NoError(t, err)
		assert.Equal(t, fmt.Sprintf("%d flows moved\n", step.moved), out)
	}
	for complaint, args := range map[string][]string{
		`"link" not set`:        nil,
		`no link named "wlan"`:  {"--link", "wlan"},
		`"fast" for "--rate"`:   {"--link", "radio", "--rate", "fast"},
		`"-1s" for "--rtt"`:     {"--link", "radio", "--rtt=-1s"},
		`"here" for "--client"`: {"--link", "radio", "--client", "here"},
		"absent.sock":           {"--link", "radio", "--socket", filepath.Join(r.Dir, "absent.sock")},
	} {
		_, err := r.announce(args...)
		assert.ErrorContains(t, err, complaint)
	}
	finish()
	r.requireStillSplit(1)
	link := r.linkOf(r.pepd, testbed.First)
	assert.Equal(t, 3, link.Handoffs)
	assert.Positive(t, link.QuickStart.Grants)
}

func TestAHundredHandoffsLoseNoByte(t *testing.T) {
	const flows, handoffs = 8, 100
	r := newRig(t, twoRadios())
	var finishes []func()
	for i := range flows {
		r.family = families[i%2]
		finishes = append(finishes, r.busy(r.connect().stream(i >= flows-2)))
	}
	wires := []*testbed.Wire{r.Radio, r.SecondRadio}
	for i := range handoffs {
		from, to := testbed.Radio(i%2), testbed.Radio(1-i%2)
		if i%3 == 0 {
			wires[from].Outage(time.Millisecond) // takes all that is under way
		}
		require.NoError(t, r.HandOff(to))
		r.awaitHandoffs(to, flows*(i/2+1))
	}
	for _, finish := range finishes {
		finish()
	}
	r.requireStillSplit(flows)
	assert.Equal(t, flows*handoffs, r.linkOf(r.pepd, testbed.First).Handoffs+r.linkOf(r.pepd, testbed.Second).Handoffs)
}

func TestTunnelWhoseUnderlayMoves(t *testing.T) {
	r := newIdleRig(t, twoRadios())
	r.need("wg", "wireguard-go")
	gateway := r.startWireGuard(r.Gateway, r.GatewayRadioAddr(r.family), netip.MustParseAddr("10.0.4.1"))
	client := r.startWireGuard(r.Client, r.Client.Addr(r.family), gateway.inner.Next())
	for end, peer := range map[tunnelEnd]tunnelEnd{gateway: client, client: gateway} {
		r.run(end.host, "wg", "set", end.device, "peer", peer.publicKey, "allowed-ips", "0.0.0.0/0",
			"endpoint", netip.AddrPortFrom(peer.outer, tunnelPort).String())
	}
	r.ip(r.Client, "route add %v dev %s src %v", r.Server.Addr(r.family), client.device, client.inner)
	r.nft(r.Gateway, "add rule inet firewall forward iifname "+gateway.device+" accept")
	var err error
	r.pepd, err = r.StartPepd(r.ctx, testbed.PepdConfig{Binary: binary, Interface: gateway.device})
	require.NoError(t, err)

	finish := r.busy(r.connect().down)
	r.Radio.Outage(testTimeout)
	require.NoError(t, r.HandOff(testbed.Second))
	assert.Zero(t, r.linkOf(r.pepd, testbed.First).Handoffs, "the route into the tunnel is the same")
	out, err := r.announce("--link", "radio", "--rate", "10Mbit", "--rtt", "30ms", "--break")
	require.NoError(t, err)
	assert.Equal(t, "1 flows moved\n", out)
	finish()
	r.requireStillSplit(1)
	assert.Equal(t, 1, r.linkOf(r.pepd, testbed.First).Handoffs)
	assert.Greater(t, r.SecondRadio.Stats(testbed.Down).BytesDelivered, little)
}
