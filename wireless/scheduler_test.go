package wireless_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// payloadShare is the part of a full packet that is data.
const payloadShare = 1448.0 / 1500

// A path is a radio, the same both ways, behind a wire that has only delay.
type path struct {
	rate          units.Rate
	rtt, wiredRTT time.Duration
	jitter        time.Duration // each way
	queue         int
	loss          float64
	burst         emu.Burst
}

// The paths of the benchmarks of the same names.
var (
	thinPath  = path{rate: 10 * units.Mbit, rtt: 100 * time.Millisecond, wiredRTT: 40 * time.Millisecond, queue: 100, loss: 0.05}
	bloatPath = path{rate: 10 * units.Mbit, rtt: 40 * time.Millisecond, wiredRTT: 40 * time.Millisecond, queue: 600}
	lossyPath = path{rate: 20 * units.Mbit, rtt: 30 * time.Millisecond, wiredRTT: 100 * time.Millisecond, queue: 100, loss: 0.02}
	spikePath = path{rate: 200 * units.Kbit, rtt: 600 * time.Millisecond, wiredRTT: 20 * time.Millisecond, queue: 32}
)

func (p path) start(t *testing.T, toml string) *sim.World {
	t.Helper()
	radio := emu.Config{Rate: p.rate, Delay: p.rtt / 2, Jitter: p.jitter, QueuePackets: p.queue, Loss: p.loss, Burst: p.burst}
	return simtest.Start(t, simtest.Over(radio, p.wiredRTT, simtest.Settings(t, toml), 1))
}

// oneWay returns the least latency that a message can have.
func (p path) oneWay() time.Duration { return (p.rtt + p.wiredRTT) / 2 }

// shares runs w for a time, and returns each client's goodput as a share of what
// the radio can carry.
func (p path) shares(w *sim.World, length time.Duration, clients ...*sim.Socket) (each []float64, total float64) {
	var before []units.Bytes
	for _, c := range clients {
		before = append(before, c.Received)
	}
	w.Run(length)
	for i, c := range clients {
		each = append(each, float64(c.Received-before[i])/float64(p.rate.Over(length))/payloadShare)
		total += each[i]
	}
	return each, total
}

// downloads starts an endless split download to each of the given hosts.
func downloads(t *testing.T, w *sim.World, hosts ...uint8) (clients []*sim.Socket) {
	t.Helper()
	var servers []*sim.Socket
	for _, host := range hosts {
		client, server := simtest.Connect(t, w, sim.Dial{Station: host})
		clients, servers = append(clients, client), append(servers, server)
	}
	for _, server := range servers {
		server.Write(sim.Endless)
	}
	return clients
}

// game starts an endless split stream to a host, of 120 B every 30 ms.
func game(t *testing.T, w *sim.World, host uint8) *sim.Latencies {
	t.Helper()
	client, server := simtest.Connect(t, w, sim.Dial{Station: host})
	latency := &sim.Latencies{}
	latency.Stream(server, client, 120, 30*time.Millisecond, time.Hour)
	return latency
}

// bytesPerMessage returns the IP bytes that the radio was offered for each message.
func bytesPerMessage(w *sim.World, l *sim.Latencies) float64 {
	messages, _ := l.Count()
	return float64(w.Down.Link().Stats().BytesOffered) / float64(messages)
}

func TestThinScenario(t *testing.T) {
	w := thinPath.start(t, "")
	latency := simtest.Streams(t, w, 20, sim.Dial{}, 120, 30*time.Millisecond, 12*time.Second)
	assert.Less(t, latency.Percentile(99), thinPath.oneWay()+40*time.Millisecond)
	assert.Less(t, bytesPerMessage(w, latency), 2.5*181)
	assert.Greater(t, simtest.Radio(w).LossesRepaired, int64(200))
}

func TestThinScenarioUnderBurstLoss(t *testing.T) {
	p := thinPath
	p.loss, p.burst = 0, emu.Burst{Loss: 0.05, Length: 4}
	p99 := func(toml string) time.Duration {
		return simtest.Streams(t, p.start(t, toml), 20, sim.Dial{}, 120, 30*time.Millisecond, 12*time.Second).Percentile(99)
	}
	assert.Less(t, p99(""), p99("[[policy]]\nredundancy = \"off\"")/2)
}

func TestSparseScenario(t *testing.T) {
	w := thinPath.start(t, "")
	latency := simtest.Streams(t, w, 60, sim.Dial{}, 100, 300*time.Millisecond, 15*time.Second)
	assert.Less(t, latency.Percentile(99), thinPath.oneWay()+60*time.Millisecond)
	assert.Greater(t, simtest.Radio(w).LossesRepaired, int64(50))
}

func TestCleanScenario(t *testing.T) {
	p := thinPath
	p.loss = 0
	w := p.start(t, "")
	latency := simtest.Streams(t, w, 20, sim.Dial{}, 120, 30*time.Millisecond, 12*time.Second)
	assert.Less(t, latency.Percentile(99), p.oneWay()+2*time.Millisecond)
	assert.Less(t, bytesPerMessage(w, latency), 1.01*172)
	assert.Equal(t, 20, simtest.Radio(w).FlowsThin)
}

func TestBloatScenario(t *testing.T) {
	for name, hosts := range map[string][]uint8{"one host": {0, 0, 0, 0}, "several hosts": {1, 2, 3, 4}} {
		t.Run(name, func(t *testing.T) {
			w := bloatPath.start(t, "")
			latency := game(t, w, 0)
			_, total := bloatPath.shares(w, 12*time.Second, downloads(t, w, hosts...)...)
			assert.Greater(t, total, 0.93)
			assert.Less(t, latency.Percentile(50), bloatPath.oneWay()+10*time.Millisecond)
			assert.Less(t, latency.Percentile(99), bloatPath.oneWay()+45*time.Millisecond)
			assert.Equal(t, 1, simtest.Radio(w).FlowsThin)
		})
	}
}

func TestLossyScenario(t *testing.T) {
	for name, hints := range map[string]string{"measured": "", "with hints": "rate = \"20Mbit\"\nrtt = \"30ms\""} {
		t.Run(name, func(t *testing.T) {
			w := lossyPath.start(t, hints)
			_, total := lossyPath.shares(w, 10*time.Second, downloads(t, w, 0)...)
			assert.Greater(t, total, 0.9)
			link := simtest.Radio(w)
			assert.InEpsilon(t, 0.02, float64(link.BytesResent)/float64(link.BytesSent), 0.3)
			assert.InEpsilon(t, int64(lossyPath.rate), int64(link.Rate), 0.1)
		})
	}
}

func TestWrongRateHintDoesNoHarm(t *testing.T) {
	run := func(t *testing.T, hint string) (share float64, p99 time.Duration) {
		w := bloatPath.start(t, hint)
		latency := game(t, w, 0)
		_, share = bloatPath.shares(w, 10*time.Second, downloads(t, w, 0, 0)...)
		assert.InEpsilon(t, int64(bloatPath.rate), int64(simtest.Radio(w).Rate), 0.1)
		return share, latency.Percentile(99)
	}
	share, p99 := run(t, "")
	for _, rate := range []string{"100kbit", "5Mbit", "20Mbit", "1Gbit"} {
		t.Run(rate, func(t *testing.T) {
			gotShare, gotP99 := run(t, fmt.Sprintf("rate = %q", rate))
			assert.Greater(t, gotShare, 0.98*share)
			assert.Less(t, gotP99, p99*6/5)
		})
	}
}

func TestBulkFlowsShareFairly(t *testing.T) {
	for name, hosts := range map[string][]uint8{"one host": {0, 0, 0}, "several hosts": {0, 1, 2}} {
		t.Run(name, func(t *testing.T) {
			w := bloatPath.start(t, "")
			clients := downloads(t, w, hosts...)
			w.Run(3 * time.Second)
			clients = append(clients, downloads(t, w, 2*hosts[2])...) // a latecomer
			w.Run(3 * time.Second)
			each, total := bloatPath.shares(w, 10*time.Second, clients...)
			assert.Greater(t, total, 0.95)
			assert.Greater(t, slices.Min(each), 0.8*slices.Max(each))
		})
	}
}

func TestBulkSenderGainsNothingByPosingAsThin(t *testing.T) {
	for _, size := range []units.Bytes{200, 1400, 4000} {
		t.Run(fmt.Sprint(int64(size), " B at a time"), func(t *testing.T) {
			w := bloatPath.start(t, "")
			client, server := simtest.Connect(t, w, sim.Dial{})
			clients := downloads(t, w, 0, 0, 0)
			w.Run(2 * time.Second)
			// Evenly spaced writes that come to half the link, twice a fair share.
			new(sim.Latencies).Stream(server, client, size, (bloatPath.rate / 2).TimeFor(size), time.Hour)
			each, total := bloatPath.shares(w, 8*time.Second, append(clients, client)...)
			require.Greater(t, total, 0.9)
			assert.Less(t, each[3], 1.1*slices.Min(each[:3]))
			assert.Greater(t, each[3], 0.2, "nor is it punished")
		})
	}
}
