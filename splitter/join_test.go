package splitter_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

func TestJoinedSegmentsArriveWholeThroughLossAndReordering(t *testing.T) {
	t.Parallel()
	const flows, size = 12, 2 * units.MiB // more flows than are joined at once
	link := emu.Config{Rate: 5 * processorSpeed, Delay: ms / 2, QueuePackets: 5000, Loss: 0.001, Duplicate: 0.001, Reorder: 0.001, ReorderDelay: ms}
	for seed := range uint64(2) {
		cfg := simtest.Over(link, 0, simtest.Settings(t, ""), seed)
		cfg.Wired, cfg.IPv6 = link, seed == 1
		w := simtest.Start(t, cfg)
		w.Gateway.Busy, w.Gateway.Processor.Speed = true, processorSpeed
		var ends [][2]*sim.Socket
		for range flows {
			client, server := simtest.Connect(t, w, sim.Dial{})
			ends = append(ends, [2]*sim.Socket{client, server})
		}
		for _, e := range ends {
			e[0].Write(size)
			e[1].Write(size)
		}
		for _, e := range ends {
			require.True(t, closeBoth(w, e[0], e[1]))
			assert.Equal(t, []units.Bytes{size, size}, []units.Bytes{e[0].Received, e[1].Received})
		}
		assert.Greater(t, w.Gateway.Status().Totals.PacketsJoined, int64(w.Gateway.Logged/4))
		w.Run(10 * time.Second)
		simtest.RequireEmpty(t, w)
	}
}

func TestSegmentsThatDifferAreNotJoined(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*packet.Outgoing)
		joined int64
	}{
		"nothing":   {func(*packet.Outgoing) {}, 1},
		"push":      {func(p *packet.Outgoing) { p.Flags |= packet.PSH }, 1},
		"gap":       {func(p *packet.Outgoing) { p.Seq = p.Seq.Add(1) }, 0},
		"window":    {func(p *packet.Outgoing) { p.Window++ }, 0},
		"timestamp": {func(p *packet.Outgoing) { p.TSVal++ }, 0},
		"CE":        {func(p *packet.Outgoing) { p.ECN = packet.CE }, 0},
		"urgent":    {func(p *packet.Outgoing) { p.Flags |= packet.URG }, 0},
		"TTL":       {func(p *packet.Outgoing) { p.TTL-- }, 0},
		"decoy":     {func(p *packet.Outgoing) { p.TTL = 3 }, 0},
		"DSCP":      {func(p *packet.Outgoing) { p.DSCP++ }, 0},
		"short":     {func(p *packet.Outgoing) { p.Data[0], p.Len = p.Data[0][:100], 100 }, 0},
	} {
		t.Run(name, func(t *testing.T) {
			const size = 1000
			w := busyGateway(t)
			client, server := simtest.Connect(t, w, sim.Dial{})
			var next packet.Outgoing
			simtest.Watch(w.Down, func(p *packet.Packet) bool {
				next = packet.Outgoing{IP: p.IP, Header: p.Header}
				next.Seq, next.Flags = p.End(), packet.ACK
				return true
			})
			simtest.Transfer(t, w, server, client, size)
			w.Run(time.Second / 2)

			next.Data, next.Len, next.TSVal = [][]byte{make([]byte, size)}, size, server.Clock()
			w.Gateway.InjectLogged(sim.Downstream, next.Bytes())
			next.Seq, next.ID = next.Seq.Add(size), next.ID+1
			c.change(&next)
			w.Gateway.InjectLogged(sim.Downstream, next.Bytes())
			w.Gateway.Splitter.Flush(w.Now())
			totals := w.Gateway.Status().Totals
			assert.Equal(t, c.joined, totals.PacketsJoined)
			assert.Positive(t, totals.BytesHeld)
		})
	}
}

func TestAnACKEndsNoOtherFlowsJoin(t *testing.T) {
	const size, joins = 1000, 8
	w := busyGateway(t)
	var next [joins + 1]packet.Outgoing
	for i := range next {
		client, server := simtest.Connect(t, w, sim.Dial{})
		simtest.Watch(w.Down, func(p *packet.Packet) bool {
			next[i] = packet.Outgoing{IP: p.IP, Header: p.Header}
			next[i].Seq, next[i].Flags = p.End(), packet.ACK
			return true
		})
		simtest.Transfer(t, w, server, client, size)
		w.Run(time.Second / 2)
		next[i].TSVal, w.Down.Filter = server.Clock(), nil
	}
	segments := func() {
		for i := range joins {
			p := &next[i]
			p.Data, p.Len = [][]byte{make([]byte, size)}, size
			w.Gateway.InjectLogged(sim.Downstream, p.Bytes())
			p.Seq = p.Seq.Add(size)
		}
	}
	segments()
	w.Gateway.InjectLogged(sim.Downstream, next[joins].Bytes())
	segments()
	w.Gateway.Splitter.Flush(w.Now())
	assert.EqualValues(t, joins, w.Gateway.Status().Totals.PacketsJoined)
}
