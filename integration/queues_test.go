package integration

import (
	"net"
	"testing"

	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

const (
	twoQueues       = "[intercept]\nqueues = 2"
	twoQueuesByFlow = twoQueues + "\nspread = \"flow\""
)

// fromTwoClients opens a flow from each of two neighbouring addresses.
func (r *rig) fromTwoClients() [2]*flow {
	r.t.Helper()
	l, to := r.listen(r.Server)
	first := r.dial(r.Client, to, l)
	return [2]*flow{first, r.dialWith(r.secondClient(), r.Client, to, l)}
}

// fromTwoPorts opens a flow from each of one client's two neighbouring even ports.
func (r *rig) fromTwoPorts() (flows [2]*flow) {
	r.t.Helper()
	l, to := r.listen(r.Server)
	for i := range flows {
		flows[i] = r.dialWith(net.Dialer{LocalAddr: &net.TCPAddr{Port: 20000 + 2*i}}, r.Client, to, l)
	}
	return flows
}

// eachSpread runs test with two queues, and with a way to open a flow in each.
func eachSpread(t *testing.T, test func(t *testing.T, config string, open func(*rig) [2]*flow)) {
	t.Parallel()
	t.Run("by client", func(t *testing.T) { test(t, twoQueues, (*rig).fromTwoClients) })
	t.Run("by flow", func(t *testing.T) { test(t, twoQueuesByFlow, (*rig).fromTwoPorts) })
}

func TestQueuesShareTheFlows(t *testing.T) {
	eachSpread(t, func(t *testing.T, config string, open func(*rig) [2]*flow) {
		t.Parallel()
		for _, family := range families {
			t.Run(family.String(), func(t *testing.T) {
				r := newRig(t, slowToward(download), config)
				r.family = family
				flows := open(r)
				r.pass(little, flows[0].up, flows[0].down, flows[1].up, flows[1].down)
				r.requireSplit(2)
				r.requireCarried(2*little, 2*little)
				require.Equal(t, []queueStatus{{1}, {1}}, r.status().Queues)
				saved, err := r.Gateway.Run(r.ctx, "nft", "list ruleset")
				require.NoError(t, err)
				require.Contains(t, string(saved), "ct original")

				finish := r.keepBusy(flows[1].down)
				require.NoError(t, r.pepd.Stop(r.ctx))
				finish()
				r.exchange(flows[0], little)
				r.run(r.Gateway, "nft", "--file", r.file("saved.nft", "flush ruleset\n"+string(saved)))
			})
		}
	})
}

func TestClientsFlowsStayTogetherByDefault(t *testing.T) {
	r := newRig(t, testbed.Config{}, twoQueues)
	for _, f := range r.fromTwoPorts() {
		r.exchange(f, little)
	}
	require.ElementsMatch(t, []queueStatus{{0}, {2}}, r.status().Queues)
}

// With so many queues, the flow is hardly ever in the first, which takes what no rule has picked.
func TestICMPErrorsFindTheirFlowsQueue(t *testing.T) {
	t.Parallel()
	for _, family := range families {
		t.Run(family.String(), func(t *testing.T) {
			r := newRig(t, testbed.Config{}, "[intercept]", "queues = 16", `spread = "flow"`)
			r.family = family
			testNarrowHop(t, r, download, 1280, false)
		})
	}
}

func TestStationInSeveralQueuesIsListedOnce(t *testing.T) {
	r := newRig(t, testbed.Config{}, twoQueuesByFlow)
	for _, f := range r.fromTwoPorts() {
		r.exchange(f, little)
	}
	require.Equal(t, []queueStatus{{1}, {1}}, r.status().Queues)
	stations := r.radio().Stations
	require.Len(t, stations, 1)
	require.Equal(t, 2, stations[0].Flows)
}

func TestOtherQueuesFlowsAreNoCrossTraffic(t *testing.T) {
	r := newModemRig(t, testbed.HostConfig{}, twoQueuesByFlow)
	flows := r.fromTwoPorts()
	r.pass(2*units.MiB, flows[0].down, flows[1].down)
	require.Equal(t, []queueStatus{{1}, {1}}, r.status().Queues)
	inbound := r.radio().Inbound
	require.Positive(t, inbound.Rate, "nothing was steered")
	require.Less(t, inbound.Unsteered, 0.15)
}

func TestHeldBytesOutlastAChangeOfQueues(t *testing.T) {
	eachSpread(t, func(t *testing.T, config string, open func(*rig) [2]*flow) {
		t.Parallel()
		for name, changed := range map[string]string{"to one queue": "", "to clients": twoQueues, "to flows": twoQueuesByFlow} {
			if changed == config {
				continue
			}
			t.Run(name, func(t *testing.T) {
				r := newRig(t, slowToward(download), config)
				flows := open(r)
				first, second := r.keepBusy(flows[0].down), r.keepBusy(flows[1].down)
				r.requireSplit(2)
				r.pepd.Kill()

				r.start(changed)
				require.Len(t, r.status().Queues, 2)
				require.Equal(t, 2, r.totals().FlowsRestored)
				require.Contains(t, r.ask("status", "--json").stdout, `"intercept.queues": "2"`)
				require.Contains(t, r.ask("status", "--json").stdout, "restart_needed")
				require.Equal(t, 1, r.ask("reload").exit, "not all of the file is in force")
				first()
				second()

				require.NoError(t, r.pepd.Stop(r.ctx))
				r.start()
				require.Len(t, r.status().Queues, 1)
			})
		}
	})
}
