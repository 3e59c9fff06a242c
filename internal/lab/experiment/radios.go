package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pepd/config"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
)

const (
	varyingWireRTT = 30 * ms
	varyingLength  = 25 * time.Second
)

// A radioWork is some transfers beside a call, and perhaps as many that are not split.
type radioWork struct {
	name string
	// modem has the gateway at the user's end of the radio.
	modem              bool
	downloads, uploads int
	// server is that of the downloads. With spread, their round trips go from the path's to that much more.
	server sim.Stack
	spread time.Duration
	others config.Congestion
}

// steered reports whether the gateway receives the downloads over the radio.
func (work radioWork) steered() bool { return work.modem && work.downloads > 0 }

var radioWorks = []radioWork{
	{name: "one download", downloads: 1},
	{name: "four downloads", downloads: 4},
	{name: "an upload from the modem", modem: true, uploads: 1},
	{name: "one beside CUBIC", downloads: 1, others: config.Cubic},
	{name: "four beside CUBIC", downloads: 4, others: config.Cubic},
	{name: "one beside BBR", downloads: 1, others: config.BBR},
	{name: "four beside BBR", downloads: 4, others: config.BBR},
}

var steeringWorks = []radioWork{
	{name: "one download", modem: true, downloads: 1},
	{name: "four downloads", modem: true, downloads: 4},
	{name: "sixteen, 0 to 200 ms further", modem: true, downloads: 16, spread: 200 * ms},
	{name: "one without timestamps", modem: true, downloads: 1, server: sim.Stack{NoTimestamps: true}},
	{name: "one from a BBR server", modem: true, downloads: 1, server: sim.Stack{Congestion: config.BBR}},
	{name: "a download and an upload", modem: true, downloads: 1, uploads: 1},
	{name: "both without timestamps", modem: true, downloads: 1, uploads: 1, server: sim.Stack{NoTimestamps: true}},
	{name: "one beside CUBIC", modem: true, downloads: 1, others: config.Cubic},
	{name: "four beside CUBIC", modem: true, downloads: 4, others: config.Cubic},
}

// radioFigures are in Mbit/s and ms. least is the slowest flow's part of an equal share.
type radioFigures struct{ goodput, median, p95, share, least, upload sample }

type radioPoint struct {
	radio      emu.Radio
	work       radioWork
	peer, pepd radioFigures
}

type radiosResult struct {
	Options
	points []*radioPoint
}

func radios(ctx context.Context, o Options) (*radiosResult, error) {
	return radiosOver(ctx, o, radioWorks, "")
}

func steering(ctx context.Context, o Options) (*radiosResult, error) {
	return radiosOver(ctx, o, steeringWorks, "")
}

func radiosOver(ctx context.Context, o Options, works []radioWork, toml string) (*radiosResult, error) {
	if o.Radios == nil {
		o.Radios = emu.GeneratedRadios()
	}
	r := &radiosResult{Options: o.orRuns(3)}
	pepd, err := sim.Settings(fmt.Sprintf("%s\n[[policy]]\nport = %d\naction = \"bypass\"", toml, unsplitPort))
	if err != nil {
		return nil, err
	}
	var jobs []func() error
	for _, radio := range o.Radios {
		for _, work := range works {
			p := &radioPoint{radio: radio, work: work}
			r.points = append(r.points, p)
			jobs = append(jobs, func() (err error) {
				for seed := r.Seed; seed < r.Seed+uint64(r.Runs); seed++ {
					if err = errors.Join(err, p.run(pepd, seed, o.Length, &p.pepd)); work.others == "" {
						err = errors.Join(err, p.run(nil, seed, o.Length, &p.peer))
					}
				}
				return err
			})
		}
	}
	return r, r.inParallel(ctx, jobs)
}

// varyingWorld returns a radio's links, with the gateway at the user's end if modem. The simulator's client is the host beyond the radio.
func varyingWorld(radio emu.Radio, modem bool, pepd *config.Config, seed uint64) sim.Config {
	cfg := sim.Config{Seed: seed, Pepd: pepd, Wired: emu.Config{Delay: varyingWireRTT / 2}}
	if cfg.Down, cfg.Up = radio.Directions(seed); modem {
		cfg.Down, cfg.Up = cfg.Up, cfg.Down
		cfg.Down.Delay, cfg.Up.Delay, cfg.Wired.Delay = cfg.Down.Delay+cfg.Wired.Delay, cfg.Up.Delay+cfg.Wired.Delay, 0
	}
	return cfg
}

// world returns the point's links. A peer that sends by BBR from where the gateway is has no wire, whose delay is then returned.
func (p *radioPoint) world(pepd *config.Config, seed uint64) (cfg sim.Config, unsimulated time.Duration) {
	if cfg = varyingWorld(p.radio, p.work.modem, pepd, seed); !p.work.modem && pepd == nil {
		unsimulated, cfg.Wired.Delay = varyingWireRTT, 0
	}
	return cfg, unsimulated
}

// transfer starts an endless one, and returns its receiver.
func (work radioWork) transfer(w *sim.World, upload bool, port uint16, sender sim.Stack) *sim.Socket {
	if work.modem && !upload {
		far, near := w.Connect(sim.Dial{Port: port, Client: sender, Inbound: true})
		far.Write(sim.Endless)
		return near
	}
	far, near := w.Connect(sim.Dial{Port: port, Server: sender})
	near.Write(sim.Endless)
	return far
}

// run measures pepd or its peer. That is no proxy if the work is steered, and else BBR.
func (p *radioPoint) run(pepd *config.Config, seed uint64, length time.Duration, into *radioFigures) error {
	cfg, unsimulated := p.world(pepd, seed)
	w, err := sim.New(cfg)
	if err != nil {
		return err
	}
	work, sender := p.work, p.work.server
	if pepd == nil && !work.steered() {
		sender.Congestion = config.BBR
	}
	var ours, theirs []*sim.Socket
	for i := range work.downloads + work.uploads {
		if work.spread > 0 {
			sender.Uplink = &emu.Config{Delay: work.spread * time.Duration(i) / time.Duration(work.downloads-1)}
		}
		if ours = append(ours, work.transfer(w, i >= work.downloads, 0, sender)); work.others != "" {
			theirs = append(theirs, work.transfer(w, false, unsplitPort, sim.Stack{Congestion: work.others}))
		}
	}
	call := w.Call()
	length = cmp.Or(length, varyingLength)
	w.Run(length)

	all := received(ours) + received(theirs)
	into.goodput.add(float64(all.Per(length)) / float64(units.Mbit))
	into.upload.add(float64(received(ours[work.downloads:]).Per(length)) / float64(units.Mbit))
	into.share.add(float64(received(ours)) / float64(max(1, all)))
	slowest := slices.MinFunc(ours, func(a, b *sim.Socket) int { return cmp.Compare(a.Received, b.Received) })
	into.least.add(float64(slowest.Received) * float64(len(ours)) / float64(max(1, all)))
	if echoes, _ := call.Count(); echoes == 0 {
		return errors.Join(errors.New("none of the call's packets came back"), w.Close())
	}
	into.median.addMillis(call.Percentile(50) + unsimulated)
	into.p95.addMillis(call.Percentile(95) + unsimulated)
	if pepd != nil {
		err = checkSplit(w, int64(len(ours)))
	}
	return errors.Join(err, w.Close())
}

func received(sockets []*sim.Socket) (n units.Bytes) {
	for _, s := range sockets {
		n += s.Received
	}
	return n
}

func (r *radiosResult) String() string {
	alone, shared := table{{"Radio", "Work", "Peer", "pepd", "pepd / peer"}}, table{{"Radio", "Work", "Share", "Both together"}}
	figures := func(f radioFigures) string {
		return fmt.Sprintf("%.1f, %.0f / %.0f", f.goodput.median(), f.median.median(), f.p95.median())
	}
	for _, p := range r.points {
		if p.work.others != "" {
			shared.add(p.radio.Name, p.work.name, fmt.Sprintf("%.2f", p.pepd.share.median()), figures(p.pepd))
			continue
		}
		alone.add(p.radio.Name, p.work.name, figures(p.peer), figures(p.pepd), fmt.Sprintf("%.2f, %.2f / %.2f",
			p.pepd.goodput.median()/p.peer.goodput.median(), p.pepd.median.median()/p.peer.median.median(), p.pepd.p95.median()/p.peer.p95.median()))
	}
	return fmt.Sprintf("Goodput in Mbit/s, then a call's median / p95 round trip in ms. Medians of %d runs from seed %d.\n\n%v\n%v", r.Runs, r.Seed, alone, shared)
}
