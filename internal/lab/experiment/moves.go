package experiment

import (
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
	// A move comes at a moment drawn from moveRange, and the bytes of afterMove count.
	afterMove   = 6 * time.Second
	moveWireRTT = 8 * ms
	movePayload = 1448.0 / 1500
)

var (
	moveRange  = momentRange{7 * time.Second, 9 * time.Second}
	moveRadios = []string{"egprs", "umts", "wlan", "lte", "satellite"}
	moveLosses = []float64{0, 0.02, 0.05}
	moveGaps   = []time.Duration{0, 500 * ms, 3 * time.Second, 10 * time.Second}
)

// A move is a hand-off between two of emu's profiles, after a gap without a link. loss is the new radio's.
type move struct {
	from, to string
	loss     float64
	gap      time.Duration
}

// A movePoint has the kilobytes that arrive after a move.
type movePoint struct {
	move
	pepd, bbr sample
}

func (p *movePoint) ratio() float64 { return p.pepd.median() / max(p.bbr.median(), 1) }

// run measures pepd or, if that is nil, a BBR sender where the gateway is.
func (m move) run(pepd *config.Config, seed uint64, into *sample) error {
	from, fromErr := emu.Profile(m.from)
	to, toErr := emu.Profile(m.to)
	to.Loss = m.loss
	cfg, sender := sim.Config{Seed: seed, Down: from, Up: from, Second: &to, Pepd: pepd}, sim.Stack{}
	if pepd != nil {
		cfg.Wired.Delay = moveWireRTT / 2
	} else {
		sender.Congestion = config.BBR
	}
	w, err := sim.New(cfg)
	if err = errors.Join(fromErr, toErr, err); err != nil {
		return err
	}
	client, server := w.Connect(sim.Dial{Server: sender})
	server.Write(sim.Endless)
	w.Run(uniformTime(w.Rand, moveRange.from, moveRange.to))
	if m.gap > 0 {
		befallRadio(w, emu.Event{Kind: emu.Outage, For: m.gap + afterMove})
		w.Run(m.gap)
	}
	w.HandOff(sim.Second)
	before := client.Received
	w.Run(afterMove)
	const kB units.Bytes = 1000
	// More than the new radio can carry was in the old one's queue, or waited at the client behind a gap.
	carried := min(client.Received-before, to.Rate.Over(afterMove).Scale(movePayload))
	if into.add(float64(carried) / float64(kB)); pepd != nil {
		err = checkSplit(w, 1)
	}
	return errors.Join(err, w.Close())
}

type movesResult struct {
	Options
	points []*movePoint
}

func moves(ctx context.Context, o Options) (*movesResult, error) {
	var all []move
	for _, from := range moveRadios {
		for _, to := range moveRadios {
			for _, loss := range moveLosses {
				for _, gap := range moveGaps {
					all = append(all, move{from, to, loss, gap})
				}
			}
		}
	}
	return movesOver(ctx, o, all)
}

func movesOver(ctx context.Context, o Options, all []move) (*movesResult, error) {
	r := &movesResult{Options: o.orRuns(3)}
	pepd, err := sim.Settings(sim.SecondLink)
	if err != nil {
		return nil, err
	}
	var jobs []func() error
	for _, m := range all {
		p := &movePoint{move: m}
		r.points = append(r.points, p)
		jobs = append(jobs, func() (err error) {
			for seed := r.Seed; seed < r.Seed+uint64(r.Runs); seed++ {
				err = errors.Join(err, m.run(pepd, seed, &p.pepd), m.run(nil, seed, &p.bbr))
			}
			return err
		})
	}
	return r, r.inParallel(ctx, jobs)
}

// behind returns the points at which pepd has clearly fewer bytes.
func (r *movesResult) behind() []*movePoint {
	return slices.DeleteFunc(slices.Clone(r.points), func(p *movePoint) bool { return p.ratio()*harmLimit >= 1 })
}

func (r *movesResult) String() string {
	summary := table{{"To", "Loss"}}
	for _, gap := range moveGaps {
		summary[0] = append(summary[0], fmt.Sprintf("Break of %v", gap))
	}
	for _, to := range moveRadios {
		for _, loss := range moveLosses {
			row := []string{to, fmt.Sprintf("%.0f %%", 100*loss)}
			for _, gap := range moveGaps {
				var ratios sample
				for _, p := range r.points {
					if p.move == (move{p.from, to, loss, gap}) {
						ratios.add(p.ratio())
					}
				}
				row = append(row, fmt.Sprintf("%.2f", ratios.quantile(0)))
			}
			summary.add(row...)
		}
	}
	behind := r.behind()
	text := fmt.Sprintf(`A download's bytes in the %v after a move, up to what the new radio can carry, as pepd's over BBR's. Each cell is the worst of the radios that it comes from.
A point is the median of %d runs from seed %d. Of %d points, pepd is more than 5 %% behind at %d.

%v`, afterMove, r.Runs, r.Seed, len(r.points), len(behind), summary)
	if len(behind) > 0 {
		list := table{{"From", "To", "Loss", "Break", "BBR, kB", "pepd, kB", "Ratio"}}
		for _, p := range behind {
			list.add(p.from, p.to, fmt.Sprintf("%.0f %%", 100*p.loss), p.gap.String(), p.bbr.format(0), p.pepd.format(0), fmt.Sprintf("%.2f", p.ratio()))
		}
		text += fmt.Sprintf("\n%v", list)
	}
	return text
}
