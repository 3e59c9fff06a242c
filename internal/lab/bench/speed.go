package bench

import (
	"errors"
	"time"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

// speedScenarios are about what the gateway's processor and memory can do.
func speedScenarios() []Scenario {
	const length = 4 * time.Second
	return []Scenario{
		{Name: "speed", Work: "one download for 4 s", measure: goodput(length, gigabitGoodput)},
		{Name: "many", Work: "64 downloads for 4 s", measure: goodputOf(64, testbed.Down, length, gigabitGoodput)},
		{Name: "upload", Work: "one upload for 4 s", measure: goodputOf(1, testbed.Up, length, gigabitGoodput)},
		{Name: "packets", Work: "one download for 4 s, with offloads off", measure: withoutOffloads(goodput(length, gigabitGoodput))},
		{
			Name: "many-packets", Work: "2 flows of 120 B every 30 ms beside 64 downloads, for 4 s, with offloads off",
			measure: withoutOffloads(mixed(gameFlows(2), 64, length)),
		},
		{Name: "connect", Work: "10000 connections, 16 at a time, that each exchange 100 B", measure: connections(10_000)},
		{Name: "echo", Work: "10000 exchanges of 100 B in a row", measure: roundTrip(10_000)},
		{
			Name: "memory", Work: "3000 quiet flows that each exchanged 1000 B",
			eligible: []Contender{Split, Pepd},
			measure:  memory(3000, 1000),
		},
		scale(),
	}
}

// withoutOffloads makes every packet one segment, as on a router with no offloads.
func withoutOffloads(measure measurement) measurement {
	return func(t trial) ([]Figure, error) {
		off := func(h *testbed.Host, name string) error {
			_, err := h.Run(t.ctx, "ethtool", "-K", name, "tso", "off", "gso", "off", "gro", "off")
			return err
		}
		if err := errors.Join(
			off(t.bed.Client, testbed.HostInterface), off(t.bed.Gateway, testbed.RadioInterface),
			off(t.bed.Server, testbed.HostInterface), off(t.bed.Gateway, testbed.WiredInterface),
		); err != nil {
			return nil, err
		}
		return measure(t)
	}
}

func connections(n int) measurement {
	return func(t trial) ([]Figure, error) {
		// One flow stays open, to show that the proxy is in the way.
		if _, err := t.Connect(1); err != nil {
			return nil, err
		}
		start := time.Now()
		err := t.Churn(n)
		return []Figure{{Metric{"connections", "1/s", true}, float64(n) / time.Since(start).Seconds()}}, err
	}
}

func roundTrip(n int) measurement {
	return func(t trial) ([]Figure, error) {
		flows, err := t.Connect(1)
		if err != nil {
			return nil, err
		}
		times, err := t.RoundTrips(flows[0], n)
		median := float64(times.Percentile(50)) / float64(time.Microsecond)
		return []Figure{{Metric{Name: "median round trip", Unit: "µs"}, median}}, err
	}
}

// memory reads the proxy's resident size, idle and with quiet flows.
func memory(quietFlows, exchanged int) measurement {
	return func(t trial) ([]Figure, error) {
		settledRSS := func() (units.Bytes, error) {
			if err := t.Sleep(2 * time.Second); err != nil {
				return 0, err
			}
			return t.proxy.RSS()
		}
		idle, err := settledRSS()
		if err != nil {
			return nil, err
		}
		flows, err := t.Connect(quietFlows)
		if err != nil {
			return nil, err
		}
		if err := t.Exchange(flows, exchanged); err != nil {
			return nil, err
		}
		loaded, err := settledRSS()
		if err != nil {
			return nil, err
		}
		return []Figure{
			{Metric{Name: "resident when idle", Unit: "MB"}, float64(idle) / 1e6},
			{Metric{Name: "more per quiet flow", Unit: "kB"}, float64(loaded-idle) / 1e3 / float64(quietFlows)},
		}, nil
	}
}
