// Package passive measures TCP from the packets that cross a radio at the router. It knows nothing
// of who made them, so split flows and plain ones are measured alike.
package passive

import (
	"cmp"
	"math"
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// An Arm is how flows are treated in one turn of a comparison.
type Arm uint8

// The arms.
const (
	Off Arm = iota // there is no comparison
	Split
	Watched
)

// A Direction is one way across a radio, as seen from the router.
type Direction uint8

// The directions.
const (
	Outbound Direction = iota
	Inbound
)

// A Tally is what a link has carried in one turn, or in several.
type Tally struct {
	// Delivered is the data of bulk transfers, and Busy the time that any was under way.
	Delivered [2]units.Bytes
	Busy      [2]time.Duration
	// Delay has round trips over the radio while it is busy, and Short the times of short transfers.
	Delay, Short Histogram
	// Data is all payload in both directions. Resent and Redundant are parts of it.
	Data, Resent, Redundant units.Bytes

	spans [2][]span // that make up one turn's Busy, in order
}

type span struct{ from, to units.Instant }

// addBusy takes a span that begins no earlier than the last, and counts what is new of it.
func (t *Tally) addBusy(d Direction, s span) {
	spans := t.spans[d]
	if n := len(spans) - 1; n >= 0 && s.from <= spans[n].to {
		s.from, s.to = spans[n].to, max(s.to, spans[n].to)
		spans[n].to = s.to
	} else {
		t.spans[d] = append(spans, s)
	}
	t.Busy[d] += s.to.Sub(s.from)
}

// Add adds a later tally to t.
func (t *Tally) Add(o *Tally) {
	for d := range t.Busy {
		t.Delivered[d], t.Busy[d] = t.Delivered[d]+o.Delivered[d], t.Busy[d]+o.Busy[d]
	}
	t.Delay.add(&o.Delay)
	t.Short.add(&o.Short)
	t.Data, t.Resent, t.Redundant = t.Data+o.Data, t.Resent+o.Resent, t.Redundant+o.Redundant
}

// Join adds another packet loop's tally of the same turn. Time in which both were busy counts once.
func (t *Tally) Join(o *Tally) {
	t.Add(o)
	for d := range Direction(len(t.spans)) {
		both := slices.Concat(t.spans[d], o.spans[d])
		slices.SortFunc(both, func(a, b span) int { return cmp.Compare(a.from, b.from) })
		t.Busy[d], t.spans[d] = 0, nil
		for _, s := range both {
			t.addBusy(d, s)
		}
	}
}

// A Histogram's bins are 4 % wide, from 0.1 ms to over two minutes.
const shortest, binRatio, bins = 100 * time.Microsecond, 1.04, 360

// A Histogram is a distribution of durations.
type Histogram struct {
	Count   int
	weights [bins]float32
}

func binOf(d time.Duration) int {
	return min(int(math.Log(float64(max(d, shortest))/float64(shortest))/math.Log(binRatio)), bins-1)
}

func (h *Histogram) observe(d time.Duration) {
	h.weights[binOf(d)]++
	h.Count++
}

// observeBetween spreads one sample's weight evenly over a range.
func (h *Histogram) observeBetween(a, b time.Duration, weight float64) {
	const steps = 8
	for i := range steps {
		h.weights[binOf(a+time.Duration(float64(b-a)*(float64(i)+0.5)/steps))] += float32(weight / steps)
	}
	h.Count++
}

func (h *Histogram) add(o *Histogram) {
	h.Count += o.Count
	for i, w := range o.weights {
		h.weights[i] += w
	}
}

// Quantile returns the duration that the given share of the weight is below, or 0 if there is none.
func (h *Histogram) Quantile(q float64) time.Duration {
	var left float64
	for _, w := range h.weights {
		left += q * float64(w)
	}
	for i, w := range h.weights {
		if left -= float64(w); left <= 0 && w > 0 {
			return time.Duration(float64(shortest) * math.Pow(binRatio, float64(i)+1+left/float64(w)))
		}
	}
	return 0
}

// A Link keeps the tally of the turn in hand.
type Link struct {
	tally  *Tally
	arm    Arm
	from   units.Instant // nothing counts before this
	busyAt [2]units.Instant
}

// Turn begins a turn that counts from the given time, and returns the last one's tally, or nil.
func (l *Link) Turn(arm Arm, from units.Instant) *Tally {
	last := l.tally
	l.tally, l.arm, l.from = &Tally{}, arm, from
	return last
}
