package wireless_test

import (
	"bytes"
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

const noCopies = "[[policy]]\nredundancy = \"off\"\n"

func TestAnotherFlowsLaterSegmentsShowALossThatNoOwnCan(t *testing.T) {
	const mss, segments, port = 1448, 4, 80
	for name, lose := range map[string][segments]int{
		"the tail and its probes":           {3: 3},
		"the whole flight and its probe":    {1, 1, 1, 2},
		"retransmissions in a recovery":     {1: 3},
		"two of them, before a SACKed tail": {2, 2},
	} {
		t.Run(name, func(t *testing.T) {
			w := bloatPath.start(t, noCopies)
			_, bulk := simtest.Connect(t, w, sim.Dial{Port: port + 1})
			bulk.Write(sim.Endless)
			client, server := simtest.Connect(t, w, sim.Dial{Port: port})
			w.Run(3 * time.Second)

			var first *packet.Seq
			simtest.Watch(w.Down, func(p *packet.Packet) bool {
				if p.Src().Port() != port || len(p.Payload) == 0 {
					return true
				}
				if first == nil {
					first = &p.Seq
				}
				i := p.Seq.Sub(*first) / mss
				lose[i]--
				return lose[i] < 0
			})
			start := w.Now()
			simtest.Transfer(t, w, server, client, segments*mss)
			assert.Zero(t, simtest.Radio(w).Timeouts)
			assert.Less(t, w.Now().Sub(start), 9*bloatPath.rtt, "each of three probes waits a round trip and a delayed ACK")
		})
	}
}

func TestAQueueForEachFlowDrawsFewProbes(t *testing.T) {
	const flows, request, answer = 24, 100, 1000
	radio := emu.Config{Rate: 300 * units.Kbit, Delay: 100 * time.Millisecond, QueuePackets: 100, SQM: true}
	w := simtest.Start(t, simtest.Over(radio, 20*time.Millisecond, simtest.Settings(t, ""), 1))
	var clients []*sim.Socket
	for range flows {
		client, server := simtest.Connect(t, w, sim.Dial{})
		server.OnRead = func() { server.Write(answer) }
		client.OnRead = func() { client.Write(request) }
		clients = append(clients, client)
	}
	for _, client := range clients {
		client.Write(request)
	}
	w.Run(40 * time.Second)
	link := simtest.Radio(w)
	require.Greater(t, link.BytesSent, units.MiB)
	assert.Less(t, link.BytesResent, link.BytesSent/25)
}

// fetchOverSlowLink has six flows overflow the queue of a link on which a segment takes longer than the first timeout.
func fetchOverSlowLink(t *testing.T, prepare func(*sim.World)) *sim.World {
	t.Helper()
	const size = 20_000
	w := path{rate: 30 * units.Kbit, rtt: 30 * time.Millisecond, wiredRTT: 20 * time.Millisecond, queue: 8}.start(t, "")
	prepare(w)
	var clients, servers []*sim.Socket
	for range 6 {
		client, server := simtest.Connect(t, w, sim.Dial{})
		clients, servers = append(clients, client), append(servers, server)
	}
	for _, server := range servers {
		server.Write(size)
	}
	for _, client := range clients {
		require.True(t, w.RunUntil(5*time.Minute, func() bool { return client.Received == size }))
	}
	require.Positive(t, simtest.Radio(w).TimeoutsGenuine)
	return w
}

func TestDataThatWaitsForItsTurnDoesNotTimeOut(t *testing.T) {
	type probes struct {
		seq    packet.Seq
		inARow int
	}
	flows, most := map[uint16]probes{}, 0
	fetchOverSlowLink(t, func(w *sim.World) {
		simtest.Watch(w.Down, func(p *packet.Packet) bool {
			f := flows[p.Dst().Port()]
			switch {
			case len(p.Payload) > 1:
				f = probes{}
			case len(p.Payload) == 1 && (f.inARow == 0 || p.Seq.After(f.seq)):
				f = probes{p.Seq, f.inARow + 1}
			}
			flows[p.Dst().Port()], most = f, max(most, f.inARow)
			return true
		})
	})
	assert.LessOrEqual(t, most, 3, "bytes that were probed with one after the other")
}

func TestStalledFlowsResumeInTheSameOrderInEveryRun(t *testing.T) {
	var traces [4]bytes.Buffer
	for i := range traces {
		fetchOverSlowLink(t, func(w *sim.World) { w.Trace(&traces[i]) })
		assert.True(t, bytes.Equal(traces[0].Bytes(), traces[i].Bytes()), "run %d", i)
	}
}

// A host that repeats its request answers no probe, so that the detector gives up and resends whole segments.
func TestASilentLinkIsProbedOftenOnlyWithBytes(t *testing.T) {
	w := bloatPath.start(t, noCopies)
	client, server := simtest.Connect(t, w, sim.Dial{})
	simtest.Transfer(t, w, server, client, 10_000)
	w.Run(time.Second)
	w.Down.Link().Apply(emu.Event{At: w.Now(), Kind: emu.Outage, For: 10 * time.Second})
	offered := w.Down.Link().Stats().BytesOffered
	server.Write(1400)
	client.Write(100)
	w.Run(10 * time.Second)
	assert.Less(t, w.Down.Link().Stats().BytesOffered-offered, 20*units.KiB)
	require.True(t, w.RunUntil(time.Minute, func() bool { return client.Received == 11_400 }))
}

func TestAFlowThatIsAlwaysOvertakenStillFindsItsBlackHole(t *testing.T) {
	const port = 80
	w := bloatPath.start(t, noCopies)
	_, bulk := simtest.Connect(t, w, sim.Dial{Port: port + 1})
	bulk.Write(sim.Endless)
	client, server := simtest.Connect(t, w, sim.Dial{Port: port})
	w.Run(time.Second)
	dropped := 0
	simtest.Watch(w.Down, func(p *packet.Packet) bool {
		if p.Src().Port() == port && len(p.Payload) > 1200 {
			dropped++
			return false
		}
		return true
	})
	simtest.Transfer(t, w, server, client, 2*1448)
	assert.Positive(t, simtest.Radio(w).MTUReductions)
	assert.Less(t, dropped, 20)
}
