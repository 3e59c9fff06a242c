package congestion

import (
	"cmp"
	"time"

	"pepd/internal/engine/units"
)

const (
	// leastSegment is less than any sender's full segment.
	leastSegment = 500
	// leastPause is a wait for data that would pass for a queue.
	leastPause = 10 * time.Millisecond
)

// senderPause tells when another's sender has run out of data: it then pushes a short segment. The wait
// for its next data says nothing of the link.
type senderPause struct {
	segment units.Bytes   // the largest that it has sent singly
	since   units.Instant // its last packet, if that was such a one, or else 0
}

// observe takes a packet of n bytes, which may be several segments joined, and reports whether it ends a pause.
func (p *senderPause) observe(now units.Instant, n, mss units.Bytes, pushed bool) bool {
	ended := p.on() && now.Sub(p.since) >= leastPause
	if n <= mss {
		p.segment = max(p.segment, n)
	}
	if p.since = 0; pushed && (n < leastSegment || n%mss != 0 && n%cmp.Or(p.segment, mss) != 0) {
		p.since = now
	}
	return ended
}

func (p *senderPause) on() bool { return p.since != 0 }
