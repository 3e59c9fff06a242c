package congestion

import "math"

// MaxStride is the most segments that a host is taken to wait for. An ACK of more is for a burst that came as one packet.
const MaxStride = 8

// A stride is how many segments a host acknowledges at a time, on average. It is two by RFC 5681 §4.2, but some hosts
// stretch their ACKs. A window that is any smaller goes at the pace of their timer.
type stride float64

func (s *stride) observe(a *Ack) {
	const memory = 16 // segments, so that the ACK of a stray one counts for little
	if n := stride(min(a.Packets, MaxStride)); !a.Recovering && !a.AppLimited {
		*s += (n - *s) * n / memory
	}
}

// segments rounds up, or a window that is too small for the host would never show more.
func (s stride) segments() int {
	const chance = 0.2
	return max(2, int(math.Ceil(float64(s)-chance)))
}

// Stride returns how many segments the host acknowledges at a time.
func (d *Delay) Stride() int { return d.stride.segments() }
