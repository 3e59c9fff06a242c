package splitter

import (
	"slices"

	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
	"pepd/internal/operator/trace"
)

// A Recorder traces one flow. It belongs to its Splitter's goroutine.
type Recorder struct {
	s      *Splitter
	filter control.Filter
	limit  int

	flow    *flow // nil until there is one
	about   trace.Flow
	began   units.Instant
	leaving bool

	events []trace.Event
	gap    trace.Event // what did not fit
}

// Record traces the busiest flow that filter picks and that is not being traced
// already, or else the next such flow. Up to limit events wait for Take.
func (s *Splitter) Record(now units.Instant, filter control.Filter, limit int) *Recorder {
	s.now = now
	r := &Recorder{s: s, filter: filter, limit: limit}
	var busiest *leg
	for _, g := range s.legs {
		if r.wants(g) && (busiest == nil || g.volume() > busiest.volume()) {
			busiest = g
		}
	}
	if busiest == nil {
		s.traces = append(s.traces, r)
	} else {
		r.attach(busiest)
	}
	return r
}

func (g *leg) volume() units.Bytes {
	stats := g.stats()
	return stats.BytesSent + stats.BytesReceived
}

// offerToTraces gives a new flow to the first recorder that waits for its like.
func (s *Splitter) offerToTraces(f *flow) {
	for at, r := range s.traces {
		for i := range f.legs {
			if g := &f.legs[i]; r.wants(g) {
				r.attach(g)
				s.traces = slices.Delete(s.traces, at, at+1)
				return
			}
		}
	}
}

func (r *Recorder) wants(g *leg) bool {
	return g.link != nil && g.tracer == nil && r.filter.Picks(g.link.cfg.Name, g.ip.Dst(), g.ip.Src())
}

func (r *Recorder) attach(radio *leg) {
	radio.flow.revive()
	r.flow, r.began = radio.flow, r.s.now
	r.about = trace.Flow{Link: radio.link.cfg.Name, RadioHost: radio.ip.Dst(), FarHost: radio.ip.Src()}
	radio.tracer, radio.other.tracer = newTracer(r, radio, trace.Radio), newTracer(r, radio.other, trace.Far)
}

func (r *Recorder) add(e trace.Event) {
	e.At = r.s.now.Sub(r.began)
	switch {
	case len(r.events) < r.limit:
		r.events = append(r.events, e)
	case r.gap.Missed == 0:
		r.gap = trace.Event{At: e.At, Leg: e.Leg, Kind: trace.Gap, Missed: 1}
	default:
		r.gap.Missed++
	}
}

// Take returns the events since the last call, or nil while there is no flow.
func (r *Recorder) Take() *trace.Trace {
	if r.flow == nil {
		return nil
	}
	t := &trace.Trace{Flow: r.about, Events: r.events}
	if r.gap.Missed > 0 {
		t.Events = append(t.Events, r.gap)
	}
	r.events, r.gap = nil, trace.Event{}
	return t
}

// Volume returns the bytes that the flow has moved, by which it counts as busy.
func (r *Recorder) Volume() units.Bytes {
	if r.flow == nil {
		return 0
	}
	return r.flow.legs[0].volume()
}

// Ended reports whether the flow has closed or been handed back.
func (r *Recorder) Ended() bool { return r.flow != nil && r.flow.state == ended }

// Stop ends the recording. What has been recorded can still be taken.
func (r *Recorder) Stop() {
	r.s.traces = slices.DeleteFunc(r.s.traces, func(other *Recorder) bool { return other == r })
	if f := r.flow; f != nil && f.legs[0].tracer != nil && f.legs[0].tracer.recorder == r {
		f.legs[0].tracer, f.legs[1].tracer = nil, nil
	}
}
