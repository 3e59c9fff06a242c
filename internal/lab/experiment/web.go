package experiment

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pepd/config"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/workload"
)

const (
	requestSize = units.Bytes(100)
	// A run is webFetches pages or segments. webPatience is more than the longest outage of a recording.
	webFetches, webPatience = 5, 10 * time.Minute
)

// A browser fetches from servers beyond the radio.
type browser struct {
	*sim.World
	modem bool
	video *exchange
}

// An exchange is a connection on which each request is answered.
type exchange struct{ user, server *sim.Socket }

func (b *browser) connect() *exchange {
	if b.modem {
		far, near := b.Connect(sim.Dial{Inbound: true})
		return &exchange{near, far}
	}
	far, near := b.Connect(sim.Dial{})
	return &exchange{far, near}
}

// fetch asks for objects of these sizes in turn, and returns a test of whether all have come.
func (e *exchange) fetch(sizes ...units.Bytes) (done func() bool) {
	asked, wanted, waiting := e.server.Received, e.user.Received, false
	e.server.OnRead = func() {
		if e.server.Received == asked {
			e.server.Write(wanted - e.user.Received)
		}
	}
	e.user.OnRead = func() {
		if e.user.Received < wanted {
			return
		}
		if waiting = len(sizes) > 0; waiting {
			asked, wanted, sizes = asked+requestSize, wanted+sizes[0], sizes[1:]
			e.user.Write(requestSize)
		}
	}
	e.user.OnRead()
	return func() bool { return !waiting }
}

func (b *browser) page() bool {
	finished := b.RunUntil(webPatience, b.connect().fetch(workload.PageDocument))
	var objects [workload.PageConnections]func() bool
	for i := range objects {
		objects[i] = b.connect().fetch(workload.PageObjects()...)
	}
	for _, done := range objects {
		finished = finished && b.RunUntil(webPatience, done)
	}
	return finished
}

func (b *browser) segment() bool {
	if b.video == nil {
		b.video = b.connect()
	}
	return b.RunUntil(webPatience, b.video.fetch(workload.VideoSegment))
}

// A webWork is a fetch that is repeated after a pause, perhaps beside a call.
type webWork struct {
	name  string
	fetch func(*browser) (finished bool)
	pause time.Duration
	call  bool
}

var webWorks = []webWork{
	{"a page", (*browser).page, time.Second, false},
	{"a page beside a call", (*browser).page, time.Second, true},
	{"video", (*browser).segment, workload.VideoPause, false},
	{"video beside a call", (*browser).segment, workload.VideoPause, true},
}

// webFigures are in ms: the mean time of a run's fetches, and its call's p95.
type webFigures struct{ time, p95 sample }

type webPoint struct {
	radio        emu.Radio
	work         webWork
	modem        bool
	direct, pepd webFigures
}

type webResult struct {
	Options
	points []*webPoint
}

func web(ctx context.Context, o Options) (*webResult, error) {
	if o.Radios == nil {
		o.Radios = emu.GeneratedRadios()
	}
	r := &webResult{Options: o.orRuns(5)}
	pepd, err := sim.Settings("")
	if err != nil {
		return nil, err
	}
	var jobs []func() error
	for _, radio := range o.Radios {
		for _, modem := range []bool{false, true} {
			for _, work := range webWorks {
				p := &webPoint{radio: radio, work: work, modem: modem}
				r.points = append(r.points, p)
				jobs = append(jobs, func() (err error) {
					for seed := r.Seed; seed < r.Seed+uint64(r.Runs); seed++ {
						err = errors.Join(err, p.run(pepd, seed, &p.pepd), p.run(nil, seed, &p.direct))
					}
					return err
				})
			}
		}
	}
	return r, r.inParallel(ctx, jobs)
}

func (p *webPoint) run(pepd *config.Config, seed uint64, into *webFigures) error {
	w, err := sim.New(varyingWorld(p.radio, p.modem, pepd, seed))
	if err != nil {
		return err
	}
	var call *sim.Latencies
	if p.work.call {
		call = w.Call()
	}
	b, total := &browser{World: w, modem: p.modem}, time.Duration(0)
	for range webFetches {
		start := w.Elapsed()
		if !p.work.fetch(b) {
			return errors.Join(errUnfinished, w.Close())
		}
		total += w.Elapsed() - start
		w.Run(p.work.pause)
	}
	if into.time.addMillis(total / webFetches); call != nil {
		into.p95.addMillis(call.Percentile(95))
	}
	if pepd != nil {
		err = checkAllSplit(w)
	}
	return errors.Join(err, w.Close())
}

func (r *webResult) String() string {
	rows := table{{"Radio", "Place", "Work", "No proxy", "pepd", "pepd / no proxy", "The call's p95"}}
	for _, p := range r.points {
		place, p95 := "base", ""
		if p.modem {
			place = "modem"
		}
		if p.work.call {
			p95 = fmt.Sprintf("%.0f, %.0f", p.direct.p95.median(), p.pepd.p95.median())
		}
		direct, pepd := p.direct.time.mean(), p.pepd.time.mean()
		rows.add(p.radio.Name, place, p.work.name, fmt.Sprintf("%.0f", direct), fmt.Sprintf("%.0f", pepd), fmt.Sprintf("%.3f", pepd/direct), p95)
	}
	return fmt.Sprintf("The mean time of a page or a segment in ms, over %d runs of %d from seed %d. The call's p95 is the median run's, without pepd and with it.\n\n%v",
		r.Runs, webFetches, r.Seed, rows)
}
