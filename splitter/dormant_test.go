package splitter_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/passive"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
	"pepd/internal/operator/control"
)

// dormantFlow returns a flow that has carried size bytes each way, and then fallen quiet.
func dormantFlow(t *testing.T, size units.Bytes) (w *sim.World, client, server *sim.Socket) {
	t.Helper()
	w = twoRadios(t, emu.Config{Rate: 10 * units.Mbit, Delay: 25 * ms, QueuePackets: 100, Loss: 0.01}, 1)
	client, server = simtest.Connect(t, w, sim.Dial{})
	simtest.Transfer(t, w, client, server, size)
	simtest.Transfer(t, w, server, client, size)
	require.Zero(t, w.Gateway.Splitter.Dormant())
	w.Run(1500 * ms)
	require.Equal(t, 1, w.Gateway.Splitter.Dormant())
	return w, client, server
}

func TestADormantFlowOutlastsWhateverHappensToIt(t *testing.T) {
	for name, c := range map[string]struct {
		event      func(*sim.World)
		handedBack bool
	}{
		"audits":       {event: func(w *sim.World) { w.Run(time.Minute) }},
		"a hand-off":   {event: func(w *sim.World) { w.HandOff(sim.Second) }},
		"a reload":     {event: func(w *sim.World) { w.Gateway.Splitter.Reload(w.Now(), simtest.Settings(t, sim.SecondLink)) }},
		"a new claim":  {event: func(w *sim.World) { w.Gateway.Splitter.Reclaim() }},
		"a trace":      {event: func(w *sim.World) { w.Gateway.Splitter.Record(w.Now(), control.Filter{}, 10) }},
		"a comparison": {event: func(w *sim.World) { w.Gateway.Splitter.Turn(w.Now(), passive.Split, w.Now()) }},
		"a new radio": {event: func(w *sim.World) {
			n, err := w.Gateway.Splitter.Handoff(w.Now(), &control.Handoff{Link: simtest.Radio(w).Name})
			require.NoError(t, err)
			require.Equal(t, 1, n)
		}},
		"a stop":         {event: func(w *sim.World) { w.Gateway.Splitter.Refuse(w.Now(), datapath.Stopping) }, handedBack: true},
		"an abort":       {event: func(w *sim.World) { w.Gateway.Splitter.Abort(w.Now()) }, handedBack: true},
		"a rejoin":       {event: func(w *sim.World) { w.Gateway.Splitter.Rejoin(w.Now()) }, handedBack: true},
		"its idle limit": {event: func(w *sim.World) { w.Run(3 * time.Hour) }, handedBack: true},
	} {
		t.Run(name, func(t *testing.T) {
			for _, size := range []units.Bytes{100, 500_000} {
				w, client, server := dormantFlow(t, size)
				c.event(w)
				w.Run(2 * time.Second)
				simtest.Transfer(t, w, client, server, 100_000)
				simtest.Transfer(t, w, server, client, 100_000)
				assert.Equal(t, c.handedBack, w.Gateway.Status().Totals.FlowsHandedBack == 1)
				assert.True(t, closeBoth(w, client, server))
			}
		})
	}
}

func TestADormantFlowIsReportedAndStaysSo(t *testing.T) {
	const size = 500_000
	w, _, _ := dormantFlow(t, size)
	st := w.Gateway.Status()
	require.Len(t, st.Flows, 1)
	assert.EqualValues(t, size, st.Flows[0].BytesSent)
	assert.Equal(t, st.Flows[0].Traffic, st.Links[0].Traffic)
	assert.Positive(t, st.Links[0].BytesResent)
	assert.InDelta(t, 51, float64(st.Flows[0].MinRTT), 2)
	assert.Equal(t, 1, w.Gateway.Splitter.Dormant())
}

func TestKeepAlivesPassADormantFlow(t *testing.T) {
	w, client, _ := dormantFlow(t, 100)
	toServer, toClient := latest(w.ToServer), latest(w.Down)
	client.KeepAlive(false)
	w.Run(2 * time.Second)
	assert.Equal(t, toServer.Seq.Add(1), toClient.Ack)
	assert.Equal(t, 1, w.Gateway.Splitter.Dormant())
}
