package congestion

import (
	"cmp"
	"time"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const (
	// leastSegment is less than any sender's full segment.
	leastSegment = 500
	// leastPause is a wait for data that would pass for a queue.
	leastPause = 10 * time.Millisecond
)

// senderPause tells when another's sender has run out of data: it then pushes a short segment, though
// it has window left. The wait for its next data says nothing of the link.
type senderPause struct {
	segment units.Bytes   // the largest that it has sent singly
	since   units.Instant // its last packet, if that was such a one, or else 0
}

// observe takes a packet, which may be several segments joined, and whether the sender could have sent more.
func (p *senderPause) observe(now units.Instant, seg *packet.Segment, mss units.Bytes, windowLeft bool) {
	n := units.Bytes(len(seg.Payload))
	if n <= mss {
		p.segment = max(p.segment, n)
	}
	if p.since = 0; windowLeft && seg.Flags.Any(packet.PSH) && (n < leastSegment || n%mss != 0 && n%cmp.Or(p.segment, mss) != 0) {
		p.since = now
	}
}

func (p *senderPause) on() bool { return p.since != 0 }

// long reports whether data that arrives now has been waited for.
func (p *senderPause) long(now units.Instant) bool { return p.on() && now.Sub(p.since) >= leastPause }

// observePause has the link expect no answer of a sender that has nothing to answer with. Linux also pushes a short segment to
// fill a window, so the data must end before the first edge that it has yet to pass.
func (f *Inflow) observePause(now units.Instant, seg *packet.Segment, end packet.Seq) {
	next := f.offered
	if f.marks.Len() > 0 {
		next = f.marks.At(0).before
	}
	margin := next.TakenBack
	if next.Stamped {
		margin = f.offered.Edge.Sub(end) / 4 // few of the edges have a mark
	}
	f.pause.observe(now, seg, f.mss, next.Edge.Sub(end) > margin)
	for i := 0; f.pause.on() && i < f.marks.Len(); i++ {
		f.link.excuse(f.marks.At(i).at.Add(f.path()))
	}
}
