package wireless

import (
	"time"

	"pepd/internal/engine/units"
)

// rivalGap is how close together two stations' bulk data must be to meet in a queue, and rivalMemory how long they then count as rivals.
const rivalGap, rivalMemory = 200 * time.Millisecond, 2 * time.Second

// rivalry follows whether several of a link's stations send in bulk. Their queues may be one, as behind a repeater.
type rivalry struct {
	last          *station
	lastAt, until units.Instant
}

// note takes a station's bulk data, and reports whether it has a rival.
func (r *rivalry) note(now units.Instant, st *station) bool {
	if r.last != nil && r.last != st && now.Sub(r.lastAt) < rivalGap {
		r.until = now.Add(rivalMemory)
	}
	r.last, r.lastAt = st, now
	return now < r.until
}
