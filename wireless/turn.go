package wireless

import (
	"pepd/internal/engine/congestion"
	"pepd/internal/engine/units"
)

// A turn counts the segments that a leg has sent since it came to the head of its peer's line.
//
// A host delays the ACK of an odd segment, so a turn ends on an even one. One that stretches its ACKs would also delay
// that of a short turn. A turn of two strides lets it show a longer stride than it has been credited with.
type turn uint8

// limit returns how much of what is allowed may be sent next.
func (t turn) limit(allowed, mss units.Bytes) units.Bytes {
	switch {
	case t%2 == 1:
		return min(allowed, mss)
	case allowed > 2*mss:
		return allowed - allowed%(2*mss)
	}
	return allowed
}

// add counts segments for a host that acknowledges stride of them at a time, and reports whether the turn is over.
func (t *turn) add(segments, stride int) (over bool) {
	sent := int(*t) + segments
	*t = turn(min(sent, congestion.MaxStride+sent%2))
	if over = sent%2 == 0 && sent >= min(2*stride, congestion.MaxStride); over {
		*t = 0
	}
	return over
}

// stride returns how many segments the host acknowledges at a time. A leg that has a path to itself may take any turn.
func (p *peer) stride() int {
	if p.shared == nil {
		return 1
	}
	return p.shared.Stride()
}
