package emu

import (
	"math"
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// FQ-CoDel's parameters. mac80211 has a longer target than the usual one.
const (
	codelTarget, wifiCodelTarget = 5 * time.Millisecond, 20 * time.Millisecond
	codelInterval                = 100 * time.Millisecond
	quantum                      = 300 // bytes
	maxPacket                    = 1514
)

// A fairQueue is FQ-CoDel (RFC 8290) or, unless separate is set, one tail-drop queue.
type fairQueue struct {
	limit, packets int
	separate       bool
	target         time.Duration
	flows          map[flowKey]*flowQueue
	fresh, old     []*flowQueue
}

// A flowKey is a packet's protocol and ports.
type flowKey [5]byte

type flowQueue struct {
	packets        []queued
	bytes, deficit int
	active         bool

	// CoDel's state (RFC 8289 §5.2).
	aboveAt, dropAt  units.Instant
	count, lastCount int
	dropping         bool
}

func keyOf(pkt []byte) (key flowKey) {
	const ipv6Len = 40
	switch {
	case len(pkt) >= ipv6Len+4 && pkt[0]>>4 == 6:
		key[0] = pkt[6]
		copy(key[1:], pkt[ipv6Len:])
	case len(pkt) >= 24 && pkt[0]>>4 == 4:
		key[0] = pkt[9]
		copy(key[1:], pkt[min(int(pkt[0]&0xf)*4, len(pkt)):])
	}
	return key
}

func (q *fairQueue) push(p queued, stats *Stats) {
	var key flowKey
	if q.separate {
		key = keyOf(p.pkt)
	} else if q.limit > 0 && q.packets >= q.limit {
		stats.QueueDrops++
		return
	}
	if q.flows == nil {
		q.flows = map[flowKey]*flowQueue{}
	}
	f := q.flows[key]
	if f == nil {
		f = &flowQueue{}
		q.flows[key] = f
	}
	if !f.active {
		f.active, f.deficit, q.fresh = true, quantum, append(q.fresh, f)
	}
	f.packets, f.bytes = append(f.packets, p), f.bytes+len(p.pkt)
	if q.packets++; q.limit > 0 && q.packets > q.limit {
		q.take(slices.MaxFunc(slices.Concat(q.fresh, q.old), func(a, b *flowQueue) int { return a.bytes - b.bytes }))
		stats.QueueDrops++
	}
}

func (q *fairQueue) take(f *flowQueue) queued {
	p := f.packets[0]
	f.packets, f.bytes = f.packets[1:], f.bytes-len(p.pkt)
	q.packets--
	return p
}

// pop is the scheduler of RFC 8290 §4.2.
func (q *fairQueue) pop(now units.Instant, stats *Stats) (queued, bool) {
	for q.packets > 0 {
		list := &q.fresh
		if len(q.fresh) == 0 {
			list = &q.old
		}
		f := (*list)[0]
		if f.deficit > 0 && len(f.packets) > 0 {
			p := q.take(f)
			if q.separate && f.shouldDrop(now, now.Sub(p.at) >= q.target) {
				stats.QueueDrops++
				continue
			}
			f.deficit -= len(p.pkt)
			return p, true
		}
		*list = (*list)[1:]
		if f.active = f.deficit <= 0 || list == &q.fresh; f.active {
			q.old = append(q.old, f)
		}
		if f.deficit <= 0 {
			f.deficit += quantum
		}
	}
	return queued{}, false
}

// shouldDrop is CoDel's control law (RFC 8289 §5.5), for a packet that has waited for the target or not.
func (f *flowQueue) shouldDrop(now units.Instant, late bool) bool {
	spacing := func() time.Duration { return time.Duration(float64(codelInterval) / math.Sqrt(float64(f.count))) }
	switch {
	case !late || f.bytes <= maxPacket:
		f.aboveAt, f.dropping = 0, false
	case f.aboveAt == 0:
		f.aboveAt = now.Add(codelInterval)
	case f.dropping && now >= f.dropAt:
		f.count++
		f.dropAt = f.dropAt.Add(spacing())
		return true
	case !f.dropping && now >= f.aboveAt:
		if f.count -= f.lastCount; f.count <= 1 || now.Sub(f.dropAt) >= 16*codelInterval {
			f.count = 1
		}
		f.dropping, f.lastCount, f.dropAt = true, f.count, now.Add(spacing())
		return true
	}
	return false
}
