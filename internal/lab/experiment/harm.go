package experiment

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"pepd/config"
	"pepd/internal/lab/sim"
)

func ownExperiments() []Experiment {
	return []Experiment{
		{"harm", "the default config against no proxy, over many links and workloads", printable(harm)},
		{"radios", "downloads beside a call and beside unsplit flows, on radios whose rate varies", printable(radios)},
		{"steering", "downloads through a router at the user's end of such radios, against no proxy", printable(steering)},
		{"web", "pages and a video's segments on such radios, at either end, against no proxy", printable(web)},
		{"moves", "hand-offs between many radios, with loss and breaks, against BBR", printable(moves)},
		{"share", "a split flow beside an unsplit CUBIC flow", printable(share)},
	}
}

const (
	// harmLimit is the cost, as a multiple of that without a proxy, that counts as harm.
	harmLimit = 1.05
	// A point that is below clearGain needs no more runs. One that is above
	// harmLimit gets confirming times as many.
	clearGain    = 0.6
	confirming   = 15
	sweepWireRTT = 20 * ms
	leastQueue   = 8
)

// A harmPoint is one workload on one link, with its cost in each run.
type harmPoint struct {
	link          sweepLink
	work          *sweepWork
	without, with sample
}

func (p *harmPoint) ratio() float64 { return p.with.median() / p.without.median() }

// run screens the point with a few runs. Under loss one run in several is far from
// the rest, so a point that looks harmed is measured anew, with many other seeds.
func (p *harmPoint) run(o Options, pepd *config.Config) error {
	lossless := !p.link.random()
	err := p.measure(pepd, o.Seed, o.Runs, func() bool { return lossless || p.ratio() < clearGain })
	if err != nil || lossless || p.ratio() <= harmLimit {
		return err
	}
	p.without, p.with = nil, nil
	return p.measure(pepd, o.Seed+uint64(o.Runs), confirming*o.Runs, func() bool { return false })
}

func (p *harmPoint) measure(pepd *config.Config, first uint64, runs int, enough func() bool) error {
	for seed := first; seed < first+uint64(runs); seed++ {
		without, plainErr := p.cost(nil, seed)
		with, err := p.cost(pepd, seed)
		if err = errors.Join(plainErr, err); err != nil {
			return fmt.Errorf("%s over %v, seed %d: %w", p.work.name, p.link, seed, err)
		}
		p.without.add(without)
		p.with.add(with)
		if enough() {
			break
		}
	}
	return nil
}

func (p *harmPoint) cost(pepd *config.Config, seed uint64) (float64, error) {
	w, err := sim.New(p.link.world(pepd, seed))
	if err != nil {
		return 0, err
	}
	cost := p.work.cost(w, p.link)
	if pepd != nil && w.Gateway.Status().Totals.FlowsSplit == 0 && cost < sweepLimit.Seconds() { // or else the hosts' own handshake was lost
		err = errors.New("pepd split no flow")
	}
	return cost, errors.Join(err, w.Close())
}

type harmResult struct {
	Options
	points []*harmPoint
}

func harm(ctx context.Context, o Options) (*harmResult, error) {
	return harmOver(ctx, o, append(sweepLinks(), otherLinks()...), sweepWorks)
}

func harmOver(ctx context.Context, o Options, links []sweepLink, works []sweepWork) (*harmResult, error) {
	r := &harmResult{Options: o.orRuns(3)}
	pepd, err := sim.Settings("")
	if err != nil {
		return nil, err
	}
	var jobs []func() error
	for i := range works {
		for _, link := range links {
			p := &harmPoint{link: link, work: &works[i]}
			r.points = append(r.points, p)
			jobs = append(jobs, func() error { return p.run(r.Options, pepd) })
		}
	}
	return r, r.inParallel(ctx, jobs)
}

// harmed returns the points beyond the limit, the worst first.
func (r *harmResult) harmed() []*harmPoint {
	points := slices.DeleteFunc(slices.Clone(r.points), func(p *harmPoint) bool { return p.ratio() <= harmLimit })
	slices.SortStableFunc(points, func(a, b *harmPoint) int { return cmp.Compare(b.ratio(), a.ratio()) })
	return points
}

func (r *harmResult) String() string {
	summary := table{{"Links"}}
	for _, work := range sweepWorks {
		summary[0] = append(summary[0], work.name)
	}
	var groups []string
	for _, p := range r.points {
		if !slices.Contains(groups, p.link.group()) {
			groups = append(groups, p.link.group())
		}
	}
	for _, group := range groups {
		row := []string{group}
		for _, work := range sweepWorks {
			var ratios sample
			for _, p := range r.points {
				if p.work.name == work.name && p.link.group() == group {
					ratios.add(p.ratio())
				}
			}
			if row = append(row, "-"); len(ratios) > 0 {
				row[len(row)-1] = fmt.Sprintf("%.2f / %.2f", ratios.median(), ratios.quantile(1))
			}
		}
		summary.add(row...)
	}
	var text strings.Builder
	harmed := r.harmed()
	fmt.Fprintf(&text, `Time with pepd divided by time without it, as the median link's / the worst link's. A point is the median of up
to %d runs from seed %d; one that looks harmed is measured anew with %d. Of %d points, %d are above %.2f.

%v`, r.Runs, r.Seed, confirming*r.Runs, len(r.points), len(harmed), harmLimit, summary)
	if len(harmed) > 0 {
		list := table{{"Workload", "Link", "Without, s", "With, s", "Ratio"}}
		for _, p := range harmed {
			list.add(p.work.name, p.link.String(), p.without.format(3), p.with.format(3), fmt.Sprintf("%.2f", p.ratio()))
		}
		fmt.Fprintf(&text, "\n%v", list)
	}
	return text.String()
}
