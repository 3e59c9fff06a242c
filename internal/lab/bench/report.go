package bench

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"pepd/internal/lab/workload"
)

// A Result holds the figures of every trial of a scenario.
type Result struct {
	Name, Work, Path, Conditions string
	Measures                     []Measure
	// Tails has the latency of all runs together, where messages were timed.
	Tails map[Contender][]TailPoint
	// Timelines has the first run, where there was a call.
	Timelines map[Contender]Timeline `json:"-"`
}

// A Measure is one metric's value in each run, in rising order.
type Measure struct {
	Metric
	Values map[Contender][]float64
}

// A TailPoint says that Percent of the messages took no longer than Latency.
type TailPoint struct {
	Percent float64
	Latency time.Duration
}

func newResult(s Scenario, o Options) *Result {
	return &Result{Name: s.Name, Work: s.Work, Path: s.Path.String(), Conditions: o.describe(s), Tails: map[Contender][]TailPoint{}, Timelines: map[Contender]Timeline{}}
}

func (r *Result) add(c Contender, figures []Figure) {
	for i, f := range figures {
		if i == len(r.Measures) {
			r.Measures = append(r.Measures, Measure{f.Metric, map[Contender][]float64{}})
		}
		values := r.Measures[i].Values
		values[c] = append(values[c], f.Value)
		slices.Sort(values[c])
	}
}

// addTail keeps points that are evenly spaced on a log scale of the share that is slower.
func (r *Result) addTail(c Contender, l workload.Latencies) {
	for slower := 100.0; slower >= 0.1; slower *= 0.9 {
		r.Tails[c] = append(r.Tails[c], TailPoint{100 - slower, l.Percentile(100 - slower)})
	}
}

// String gives the conditions, then a table for each metric with each
// contender's median and range, and pepd's median divided by each peer's.
func (r *Result) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%s: %s\n%s\n%s\n", r.Name, r.Work, r.Path, r.Conditions)
	for _, m := range r.Measures {
		better := "lower"
		if m.HigherIsBetter {
			better = "higher"
		}
		fmt.Fprintf(&text, "\n%s in %s (%s is better)\n", m.Name, m.Unit, better)
		table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
		for _, c := range Contenders() {
			if len(m.Values[c]) > 0 {
				_, _ = fmt.Fprintln(table, m.row(c)) // a Builder cannot fail
			}
		}
		_ = table.Flush()
	}
	return text.String()
}

func (o Options) describe(s Scenario) string {
	parts := []string{fmt.Sprintf("one run with seed %d", o.Seed), o.Family.String()}
	if o.Runs > 1 {
		parts[0] = fmt.Sprintf("medians and ranges of %d runs from seed %d", o.Runs, o.Seed)
	}
	if o.PlainClient {
		parts = append(parts, "client without SACK or timestamps")
	} else if o.NoTimestamps {
		parts = append(parts, "client without timestamps")
	}
	if o.Hints && s.Path.Emulated {
		parts = append(parts, "pepd is told rate and rtt")
		if o.HintFactor != 0 {
			parts = append(parts, fmt.Sprintf("that rate is %g times the true one", o.HintFactor))
		}
	}
	if o.Policy != "" {
		parts = append(parts, "pepd has extra config")
	}
	return strings.Join(parts, "; ")
}

func (m Measure) row(c Contender) string {
	cells := []string{"  " + string(c), m.Median(c)}
	if len(m.Values[c]) > 1 {
		cells = append(cells, m.Range(c))
	}
	if c != Pepd && len(m.Values[Pepd]) > 0 {
		cells = append(cells, fmt.Sprintf("pepd/%s %s", c, m.Ratio(c)))
	}
	return strings.Join(cells, "\t")
}

// Median returns a contender's, or "" if it did not run.
func (m Measure) Median(c Contender) string {
	if len(m.Values[c]) == 0 {
		return ""
	}
	return round(median(m.Values[c]))
}

// Range returns a contender's lowest and highest value, or "" with fewer than two runs.
func (m Measure) Range(c Contender) string {
	values := m.Values[c]
	if len(values) < 2 {
		return ""
	}
	return fmt.Sprintf("(%s to %s)", round(values[0]), round(values[len(values)-1]))
}

// BestPeer returns the contender other than pepd with the best median, or "".
func (m Measure) BestPeer() (best Contender) {
	for _, c := range Contenders() {
		if c == Pepd || len(m.Values[c]) == 0 {
			continue
		}
		if best == "" || median(m.Values[c]) > median(m.Values[best]) == m.HigherIsBetter {
			best = c
		}
	}
	return best
}

// Ratio returns pepd's median divided by a peer's, or "-" if there is none.
func (m Measure) Ratio(peer Contender) string {
	ours, theirs := m.Values[Pepd], m.Values[peer]
	if len(ours) == 0 || len(theirs) == 0 || median(theirs) <= 0 {
		return "-"
	}
	return round(median(ours) / median(theirs))
}

// Lead returns how many times better pepd's median is than a peer's, if both have one.
func (m Measure) Lead(peer Contender) (times float64, known bool) {
	if len(m.Values[Pepd]) == 0 || len(m.Values[peer]) == 0 {
		return 0, false
	}
	ours, theirs := median(m.Values[Pepd]), median(m.Values[peer])
	switch {
	case ours == theirs:
		return 1, true
	case m.HigherIsBetter:
		return ours / theirs, true
	}
	return theirs / ours, true
}

func median(sorted []float64) float64 {
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func summarize(figures []Figure) string {
	parts := make([]string, len(figures))
	for i, f := range figures {
		parts[i] = fmt.Sprintf("%s %s %s", f.Name, round(f.Value), f.Unit)
	}
	return strings.Join(parts, ", ")
}

// round keeps three significant digits, and all before the point.
func round(v float64) string {
	if v == 0 {
		return "0"
	}
	decimals := 2 - int(math.Floor(math.Log10(math.Abs(v))))
	return strconv.FormatFloat(v, 'f', max(decimals, 0), 64)
}
