package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// silentTime is longer than a fade keeps two deliveries apart, as a rule.
const silentTime = time.Second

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

// Silent reports whether data of a shared path has timed out, and nothing has arrived for silentTime.
func (p *Path) Silent(now units.Instant) bool {
	d, ok := p.ctrl.(*Delay)
	return ok && p.Occupied() > p.inFlight && now.Sub(d.heardAt) >= silentTime
}

// NextSilenceCheck returns when to ask that again, or Never if the path is not shared.
func (p *Path) NextSilenceCheck(now units.Instant) units.Instant {
	if d, ok := p.ctrl.(*Delay); ok {
		return max(d.heardAt.Add(silentTime), now.Add(silentTime/4))
	}
	return units.Never
}
