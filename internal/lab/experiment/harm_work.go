package experiment

import (
	"time"

	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
)

// A sweepWork is a workload of the sweep. Its cost is a time, in seconds.
type sweepWork struct {
	name string
	cost func(*sim.World, sweepLink) float64
}

var oneFlowWorks = []sweepWork{
	{"download", func(w *sim.World, l sweepLink) float64 { return bulkCost(w, l, false) }},
	{"upload", func(w *sim.World, l sweepLink) float64 { return bulkCost(w, l, true) }},
	{"fetches", fetchesCost},
	{"thin", thinCost},
}

var (
	exchangesWork = sweepWork{"exchanges", exchangesCost}
	sweepWorks    = append(oneFlowWorks, exchangesWork, sweepWork{"parallel", parallelCost})
)

// sweepLimit ends a run on a link where TCP all but stops.
const sweepLimit = 10 * time.Minute

// sweepConnect opens a connection. The handshake is the hosts' own with or without
// pepd, so the workloads leave it out.
func sweepConnect(w *sim.World, l sweepLink) (client, server *sim.Socket) {
	if client, server = w.Connect(l.dial()); l.modem {
		client, server = server, client // the simulator's client is the host beyond the radio
	}
	w.RunUntil(sweepLimit, client.Established)
	return client, server
}

// connectForFetch is sweepConnect, with a server that answers the first request with size bytes.
func connectForFetch(w *sim.World, l sweepLink, size units.Bytes) (client, server *sim.Socket) {
	client, server = sweepConnect(w, l)
	server.OnRead = func() {
		server.OnRead = nil
		server.Write(size)
	}
	return client, server
}

// bulkCost is the time for what the link could carry in 10 s or 20 round trips,
// within bounds. A transfer that takes thrice that is judged by its rate so far.
func bulkCost(w *sim.World, l sweepLink, up bool) float64 {
	length := max(10*time.Second, 20*l.rtt)
	size := min(max(l.rate.Over(length), 200*units.KiB), 16*units.MiB)
	to, from := sweepConnect(w, l)
	if up {
		to, from = from, to
	}
	start := w.Now()
	from.Write(size)
	w.RunUntil(3*max(length, l.rate.TimeFor(size)), func() bool { return to.Received == size })
	return w.Now().Sub(start).Seconds() * float64(size) / float64(max(1, to.Received))
}

// fetchesCost is the mean time of eight fetches in a row, each on a new connection.
func fetchesCost(w *sim.World, l sweepLink) float64 {
	const request = 300
	sizes := []units.Bytes{30_000, 2_000, 100_000, 10_000, 30_000, 300_000, 5_000, 60_000}
	var total time.Duration
	for _, size := range sizes {
		client, server := connectForFetch(w, l, size)
		start := w.Now()
		client.Write(request)
		w.RunUntil(sweepLimit, func() bool { return client.Received == size })
		total += w.Now().Sub(start)
		client.CloseWrite()
		server.CloseWrite()
	}
	return total.Seconds() / float64(len(sizes))
}

// parallelCost is the time in which a browser's six connections fetch an object each, as a host's first traffic.
func parallelCost(w *sim.World, l sweepLink) float64 {
	const request = 300
	sizes := []units.Bytes{30_000, 12_000, 20_000, 8_000, 40_000, 10_000}
	var clients []*sim.Socket
	var all units.Bytes
	for _, size := range sizes {
		client, _ := connectForFetch(w, l, size)
		clients, all = append(clients, client), all+size
	}
	start := w.Now()
	for _, client := range clients {
		client.Write(request)
	}
	w.RunUntil(sweepLimit, func() bool { return received(clients) == all })
	return w.Now().Sub(start).Seconds()
}

// thinCost is the 99th percentile latency of a stream of 120 B messages. They come
// every 30 ms, or as seldom as it takes to leave two thirds of the link free.
func thinCost(w *sim.World, l sweepLink) float64 {
	const size, packetSize, messages = 120, 172, 1000
	interval := max(30*ms, l.rate.TimeFor(3*packetSize))
	client, server := sweepConnect(w, l)
	w.RunUntil(sweepLimit, server.Established)
	var latencies sim.Latencies
	latencies.Stream(server, client, size, interval, messages*interval)
	w.Run((messages + 2) * interval)
	if !w.RunUntil(sweepLimit, func() bool {
		arrived, written := latencies.Count()
		return arrived == written
	}) {
		return sweepLimit.Seconds()
	}
	return latencies.Percentile(99).Seconds()
}

// exchangesCost is the mean time of a request and its answer of 1 kB, while 24 connections each make one after
// another. Each flow is thin, and together they fill a slow link.
func exchangesCost(w *sim.World, l sweepLink) float64 {
	const flows, request, answer, exchanges = 24, 100, 1000, 1200
	var clients []*sim.Socket
	for range flows {
		client, server := sweepConnect(w, l)
		server.OnRead = func() {
			if server.Received%request == 0 {
				server.Write(answer)
			}
		}
		client.OnRead = func() {
			if client.Received%answer == 0 {
				client.Write(request)
			}
		}
		clients = append(clients, client)
	}
	start := w.Now()
	for i, client := range clients {
		w.After(l.rtt*time.Duration(i)/flows, func() { client.Write(request) })
	}
	w.RunUntil(sweepLimit, func() bool { return received(clients) >= exchanges*answer })
	return w.Now().Sub(start).Seconds() * flows * answer / float64(max(1, received(clients)))
}
