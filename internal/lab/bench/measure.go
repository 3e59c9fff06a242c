package bench

import (
	"context"
	"time"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
	"pepd/internal/lab/workload"
)

// A Metric is something that a scenario measures.
type Metric struct {
	Name, Unit     string
	HigherIsBetter bool
}

// A Figure is one measured value.
type Figure struct {
	Metric
	Value float64
}

// A trial is one run's fresh bed, with its contender in place.
type trial struct {
	*workload.Session
	ctx   context.Context
	bed   *testbed.Bed
	proxy *testbed.Process // nil without one
	pepd  string           // the path of the daemon
	seed  uint64
	// keep takes the latencies behind the trial's figures.
	keep         func(workload.Latencies)
	keepTimeline func(Timeline)

	radio *testbed.Wire // wherever the path has it
	link  [2]emu.Config // its directions
	queue *queueMeter
	// beyondTheRadio is the part of a round trip that is on the gateway's other side.
	beyondTheRadio time.Duration
}

// A measurement does a scenario's work. It always yields the same metrics in
// the same order.
type measurement func(trial) ([]Figure, error)

func gigabitGoodput(r units.Rate) Figure {
	return Figure{Metric{"goodput", "Gbit/s", true}, float64(r) / float64(units.Gbit)}
}

func megabitGoodput(r units.Rate) Figure {
	return Figure{Metric{"goodput", "Mbit/s", true}, float64(r) / float64(units.Mbit)}
}

func millis(name string, d time.Duration) Figure {
	return Figure{Metric{Name: name, Unit: "ms"}, float64(d) / float64(time.Millisecond)}
}

func (t trial) latencyFigures(l workload.Latencies) []Figure {
	t.keep(l)
	return []Figure{millis("p99 latency", l.Percentile(99)), millis("median latency", l.Percentile(50))}
}

// goodput counts from the server's first write. That includes slow start but
// not the handshake, where one lost SYN would cost a tenth of the run.
func goodput(length time.Duration, figure func(units.Rate) Figure) measurement {
	return goodputOf(1, testbed.Down, length, figure)
}

// connect opens n flows, whose data is to go in direction d.
func (t trial) connect(n int, d testbed.Direction) ([]workload.Flow, error) {
	flows, err := t.Connect(n)
	for i := 0; i < len(flows) && d == testbed.Up; i++ {
		flows[i] = flows[i].Reversed()
	}
	return flows, err
}

func goodputOf(n int, d testbed.Direction, length time.Duration, figure func(units.Rate) Figure) measurement {
	return func(t trial) ([]Figure, error) {
		flows, err := t.connect(n, d)
		if err != nil {
			return nil, err
		}
		start := time.Now()
		downloads := t.Download(flows, workload.Endless)
		if err := t.Sleep(length); err != nil {
			return nil, err
		}
		return []Figure{figure(downloads.Received().Per(time.Since(start)))}, nil
	}
}

// interactive charges a contender for all that it offers the radio toward the
// client, including what the radio then loses.
func interactive(shapes []workload.Shape, length time.Duration) measurement {
	return func(t trial) ([]Figure, error) {
		flows, err := t.Connect(len(shapes))
		if err != nil {
			return nil, err
		}
		before := t.bed.Radio.Stats(testbed.Down).BytesOffered
		latencies, err := t.Play(flows, workload.Scripts(shapes, length, t.seed))
		if err != nil {
			return nil, err
		}
		offered := t.bed.Radio.Stats(testbed.Down).BytesOffered - before
		cost := Figure{Metric{Name: "IP bytes per message", Unit: "B"}, float64(offered) / float64(len(latencies))}
		return append(t.latencyFigures(latencies), cost), nil
	}
}

// mixed keeps the downloads running until the last message has arrived.
func mixed(shapes []workload.Shape, bulk int, length time.Duration) measurement {
	return func(t trial) ([]Figure, error) {
		flows, err := t.Connect(bulk + len(shapes))
		if err != nil {
			return nil, err
		}
		start := time.Now()
		downloads := t.Download(flows[:bulk], workload.Endless)
		latencies, err := t.Play(flows[bulk:], workload.Scripts(shapes, length, t.seed))
		if err != nil {
			return nil, err
		}
		return append(t.latencyFigures(latencies), megabitGoodput(downloads.Received().Per(time.Since(start)))), nil
	}
}

// fetch times a transfer from the client's connect to its last byte.
func fetch(size units.Bytes) measurement {
	return func(t trial) ([]Figure, error) {
		start := time.Now()
		flows, err := t.Connect(1)
		if err != nil {
			return nil, err
		}
		if err := t.Download(flows, size).Wait(); err != nil {
			return nil, err
		}
		return []Figure{{Metric{Name: "time", Unit: "s"}, time.Since(start).Seconds()}}, nil
	}
}

// exchanges times n round trips on each of many flows at once.
func exchanges(flows, n int, answer units.Bytes) measurement {
	return func(t trial) ([]Figure, error) {
		open, err := t.Connect(flows)
		if err != nil {
			return nil, err
		}
		start := time.Now()
		if err := t.Exchanges(open, n, answer); err != nil {
			return nil, err
		}
		return []Figure{{Metric{Name: "time", Unit: "s"}, time.Since(start).Seconds()}}, nil
	}
}

// stalled is fetch over a radio that stalls.
func stalled(size units.Bytes, stall time.Duration, stallsAt ...time.Duration) measurement {
	return func(t trial) ([]Figure, error) {
		var meter resendMeter
		t.bed.Radio.Observe(testbed.Down, meter.observe)
		for _, at := range stallsAt {
			t.After(at, func() { t.bed.Radio.Stall(stall) })
		}
		figures, err := fetch(size)(t)
		t.bed.Radio.Observe(testbed.Down, nil)
		return append(figures, Figure{Metric{Name: "resent", Unit: "%"}, 100 * meter.share()}), err
	}
}

// interrupted measures from the end of an outage until every flow delivers. A stall, unless it is 0, ends just
// before the outage: what it has held up gets through, and what that draws does not.
func interrupted(bulk int, after, stall, outage time.Duration) measurement {
	const gap = 45 * time.Millisecond
	return func(t trial) ([]Figure, error) {
		flows, err := t.Connect(bulk)
		if err != nil {
			return nil, err
		}
		downloads := t.Download(flows, workload.Endless)
		if err := t.Sleep(after); err != nil {
			return nil, err
		}
		if stall > 0 {
			t.bed.Radio.Stall(stall)
			if err := t.Sleep(stall + gap); err != nil {
				return nil, err
			}
		}
		end := time.Now().Add(outage)
		t.bed.Radio.Outage(outage)
		// By half time the client has long read all that came before.
		if err := t.Sleep(outage / 2); err != nil {
			return nil, err
		}
		resumed, err := downloads.AwaitProgress()
		if err != nil {
			return nil, err
		}
		return []Figure{millis("until all resume", resumed.Sub(end))}, nil
	}
}
