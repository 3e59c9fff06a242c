package congestion

import "math"

// MaxStride is the most segments that a host is taken to wait for. An ACK of more is for a burst that came as one packet.
const MaxStride = 8

// A stride is how many segments a host acknowledges at a time, on average. It is two by RFC 5681 §4.2, but some hosts
// stretch their ACKs. A window that is any smaller goes at the pace of their timer.
type stride float64

func (s *stride) observe(a *Ack) {
	const weight = 1.0 / 8
	if !a.Recovering && !a.AppLimited {
		*s += (stride(min(a.Packets, MaxStride)) - *s) * weight
	}
}

func (s stride) segments() int { return max(2, int(math.Round(float64(s)))) }

// Stride returns how many segments the host acknowledges at a time.
func (d *Delay) Stride() int { return d.stride.segments() }
