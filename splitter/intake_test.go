package splitter_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

func busyGateway(t *testing.T) *sim.World {
	t.Helper()
	radio := emu.Config{Rate: 50 * units.Mbit, Delay: 5 * ms, QueuePackets: 200}
	w := simtest.Start(t, simtest.Over(radio, 10*ms, simtest.Settings(t, ""), 1))
	w.Gateway.Busy = true
	return w
}

const loggedDownload = 8 * units.MiB

// startLogged returns in the middle of a download that is being logged.
func startLogged(t *testing.T, w *sim.World) (client, server *sim.Socket) {
	t.Helper()
	client, server = simtest.Connect(t, w, sim.Dial{})
	server.Write(loggedDownload)
	require.True(t, w.RunUntil(time.Second, func() bool { return w.Gateway.Logged > 100 }))
	return client, server
}

func requireFinished(t *testing.T, w *sim.World, client, server *sim.Socket) {
	t.Helper()
	require.True(t, closeBoth(w, client, server))
	require.Equal(t, loggedDownload, client.Received)
	require.False(t, w.Gateway.Logging())
}

func TestBulkFlowIsLoggedWhileItLasts(t *testing.T) {
	w := busyGateway(t)
	client, server := startLogged(t, w)
	require.True(t, w.RunUntil(time.Minute, func() bool { return client.Received == loggedDownload }))
	assert.Greater(t, w.Gateway.Logged, int(loggedDownload/1500))
	w.Run(150 * ms)
	assert.False(t, w.Gateway.Logging())
	requireFinished(t, w, client, server)
}

func TestThinAndJoinedFlowsAreNotLogged(t *testing.T) {
	w := busyGateway(t)
	simtest.Streams(t, w, 1, sim.Dial{}, 100, ms, 2*time.Second)
	assert.Zero(t, w.Gateway.Logged, "a thin flow")

	fast := emu.Config{Rate: 10 * units.Gbit, Delay: ms / 20, QueuePackets: 1000}
	w = simtest.Start(t, simtest.Over(fast, ms/10, simtest.Settings(t, ""), 1))
	w.Gateway.Busy = true
	client, server := simtest.Connect(t, w, sim.Dial{Server: sim.Stack{Offload: true}})
	simtest.Transfer(t, w, server, client, loggedDownload)
	assert.Zero(t, w.Gateway.Logged, "a flow of large packets")
}

func TestLoggingEndsBeforeAHandBack(t *testing.T) {
	w := busyGateway(t)
	client, server := startLogged(t, w)
	w.Gateway.Splitter.Refuse(w.Now(), datapath.Stopping)
	w.Run(ms)
	assert.False(t, w.Gateway.Logging())
	assert.Equal(t, 1, w.Gateway.Status().Totals.FlowsActive)
	requireFinished(t, w, client, server)
}

func TestFlowThatADeadDaemonLeftLoggedGoesOn(t *testing.T) {
	w := busyGateway(t)
	client, server := startLogged(t, w)
	w.Gateway.Crash(time.Second, nil)
	requireFinished(t, w, client, server)
	assert.EqualValues(t, 1, w.Gateway.Status().Totals.FlowsRestored)
}

// The kernel may know better, as of segments that it has checked and then joined.
func TestBadChecksumInTheLogSendsTheFlowToTheQueue(t *testing.T) {
	w := busyGateway(t)
	toClient := latest(w.Down)
	client, server := startLogged(t, w)
	pkt := (&packet.Outgoing{IP: toClient.IP, Header: toClient.Header}).Bytes()
	pkt[len(pkt)-1] ^= 1
	w.Gateway.Splitter.Input(w.Now(), &datapath.Arrival{Route: sim.Downstream, Data: pkt, Unverified: true, Logged: true})
	w.Run(ms)
	logged := w.Gateway.Logged
	requireFinished(t, w, client, server)
	assert.Equal(t, logged, w.Gateway.Logged)
	assert.EqualValues(t, 1, w.Gateway.Status().Totals.BadPackets)
}

func TestLoggedPacketOfAnUnknownFlowEndsItsLogging(t *testing.T) {
	w := busyGateway(t)
	startLogged(t, w)
	w.Gateway.Crash(ms, func(file []byte) { clear(file) })
	w.Run(time.Second)
	assert.False(t, w.Gateway.Logging())
}

func TestLoggedFlowThatIsBlockedOneWaySoonStops(t *testing.T) {
	radio := emu.Config{Rate: 20 * units.Mbit, Delay: 300 * ms, QueuePackets: 2000}
	w := simtest.Start(t, simtest.Over(radio, 10*ms, simtest.Settings(t, ""), 1))
	w.Gateway.Busy = true
	_, server := simtest.Connect(t, w, sim.Dial{})
	server.Write(sim.Endless)
	w.Run(15 * time.Second)
	require.True(t, w.RunUntil(time.Second, w.Gateway.Logging))
	w.Gateway.Firewall = func(r datapath.Route) bool { return r != sim.Downstream }
	w.Run(200 * ms)
	assert.False(t, w.Gateway.Logging(), "an audit would learn nothing")
}

func TestFlowIsLoggedAgainAfterANewClaim(t *testing.T) {
	w := busyGateway(t)
	startLogged(t, w)
	w.Gateway.Splitter.Reclaim()
	assert.False(t, w.Gateway.Logging())
	assert.True(t, w.RunUntil(200*ms, w.Gateway.Logging))
}

// Before Linux 5.18 the queue does not tell a priority, which keeps a packet out of the log.
func TestFlowWhosePacketsStayInTheQueueIsNotKeptLogged(t *testing.T) {
	w := busyGateway(t)
	w.Gateway.Prioritised = true
	_, server := simtest.Connect(t, w, sim.Dial{})
	server.Write(sim.Endless)
	require.True(t, w.RunUntil(time.Second, w.Gateway.Logging))
	w.Run(2 * time.Second)
	assert.False(t, w.RunUntil(2*time.Second, w.Gateway.Logging))
}

// So it is on a slow router between fast links, which needs the log most.
func TestFlowThatHoldsNextToNothingIsLogged(t *testing.T) {
	cfg := simtest.Over(emu.Config{Rate: units.Gbit, Delay: ms / 10, QueuePackets: 100}, ms, simtest.Settings(t, ""), 1)
	cfg.Wired.Rate, cfg.Wired.QueuePackets = 20*units.Mbit, 100
	w := simtest.Start(t, cfg)
	w.Gateway.Busy = true
	client, server := startLogged(t, w)
	assert.Less(t, w.Gateway.Status().Totals.BytesHeld, 8*units.KiB)
	requireFinished(t, w, client, server)
}

func TestPacketThatWasLoggedBeforeTheEndDoesNotPreventANewStart(t *testing.T) {
	w := busyGateway(t)
	toClient := latest(w.Down)
	startLogged(t, w)
	w.Gateway.Splitter.Reclaim()
	pkt := (&packet.Outgoing{IP: toClient.IP, Header: toClient.Header}).Bytes()
	w.Gateway.Splitter.Input(w.Now(), &datapath.Arrival{Route: sim.Downstream, Data: pkt, Unverified: true, Logged: true})
	assert.True(t, w.RunUntil(200*ms, w.Gateway.Logging))
}
