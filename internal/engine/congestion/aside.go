package congestion

import "pepd/internal/engine/units"

// aside is data that has timed out and awaits its verdict. On a shared path it keeps its room in the
// window until later data has arrived, or other flows would add as much again to the queue that it waits in.
type aside struct {
	bytes units.Bytes
	// They left after from, and no later than until. What is older has been overtaken.
	from, until units.Instant
}

// SetAside changes the bytes that await a verdict, by some that were sent at stamp.
func (p *Path) SetAside(delta units.Bytes, stamp *Stamp) {
	o, a := p.Order(), &p.aside
	if o == nil {
		return
	}
	if o.Overtaken(a.until) {
		a.bytes, a.from = 0, a.until
	}
	if stamp.SentAt > a.from {
		a.bytes, a.until = a.bytes+delta, max(a.until, stamp.SentAt)
	}
}

// Occupied returns the bytes in flight, and those set aside that may be in the queue all the same.
func (p *Path) Occupied() units.Bytes {
	if p.aside.bytes > 0 && !p.Order().Overtaken(p.aside.until) {
		return p.inFlight + p.aside.bytes
	}
	return p.inFlight
}
