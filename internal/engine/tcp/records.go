package tcp

import (
	"sort"

	"pepd/internal/engine/congestion"
	"pepd/internal/engine/container"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// records has a record for each outstanding segment, in order. Nearly all of a bulk flow's are
// acknowledged with no other news of them. So segments that left together share one,
// and each gets its own only when it is looked at.
type records struct {
	single   container.Deque[record]
	bursts   *container.Deque[burst] // these follow; nil until there has been one
	inBursts int                     // segments
}

// A burst is segments of one size, but for the last, that are in flight for the first time.
type burst struct {
	packet.Block
	stamp congestion.Stamp
	order order // of the first
	size  units.Bytes
}

func segments(n, size units.Bytes) int { return int((n + size - 1) / size) }

func (l *records) Len() int { return l.single.Len() + l.inBursts }

// At returns record i. The pointer is good until a later record is asked for, or one is added.
func (l *records) At(i int) *record {
	for i >= l.single.Len() {
		l.separate()
	}
	return l.single.At(i)
}

// start returns where the first record does, which must exist.
func (l *records) start() packet.Seq {
	if l.single.Len() > 0 {
		return l.single.At(0).Start
	}
	return l.bursts.At(0).Start
}

// find returns the index of the first record that ends after seq.
func (l *records) find(seq packet.Seq) int {
	for l.inBursts > 0 && l.bursts.At(0).Start.Before(seq) {
		l.separate()
	}
	return sort.Search(l.single.Len(), func(i int) bool { return l.single.At(i).End.After(seq) })
}

// add appends the segments of a first transmission.
func (l *records) add(b packet.Block, size units.Bytes, stamp *congestion.Stamp, first order) {
	if b.Len() <= size && l.inBursts == 0 {
		r := l.single.Extend()
		r.Block, r.stamp, r.order = b, *stamp, first
		return
	}
	if l.bursts == nil {
		l.bursts = &container.Deque[burst]{}
	}
	*l.bursts.Extend() = burst{b, *stamp, first, size}
	l.inBursts += segments(b.Len(), size)
}

// separate gives the first segment of the bursts a record of its own.
func (l *records) separate() { l.cut(1, l.single.Extend()) }

// cut takes n segments off the first burst, and has r stand for them all.
func (l *records) cut(n int, r *record) {
	b := l.bursts.At(0)
	r.Block = packet.Block{Start: b.Start, End: b.Start.Add(units.Bytes(n) * b.size).Min(b.End)}
	r.stamp, r.order = b.stamp, b.order+order(n-1)
	l.inBursts -= n
	if b.Start, b.order = r.End, r.order+1; b.Len() == 0 {
		l.bursts.Drop()
	}
}

// takeBurst removes the first records if they are a burst's and end by ack. It has r stand for them, and returns their number and size.
func (l *records) takeBurst(ack packet.Seq, r *record) (n int, size units.Bytes) {
	if l.single.Len() > 0 {
		return 0, 0
	}
	b := l.bursts.At(0)
	if n = segments(b.Len(), b.size); ack.Before(b.End) {
		n = int(ack.Sub(b.Start) / b.size)
	}
	if size = min(b.size, b.Len()); n > 0 {
		l.cut(n, r)
	}
	return n, size
}

// separated returns all the records, each by itself.
func (l *records) separated() *container.Deque[record] {
	for l.inBursts > 0 {
		l.separate()
	}
	return &l.single
}

// compact gives up the memory of a list that is empty.
func (l *records) compact() {
	l.single.Compact()
	l.bursts = nil
}
