// Package container has the engine's two collections, which stop allocating once they
// have reached their working size: a deque, and a queue of timers for code that is
// handed the time.
package container

// A Deque is a first-in, first-out queue with access by index. Its zero value
// is empty and holds no memory.
type Deque[T any] struct {
	items []T // the length is zero or a power of two
	head  int32
	n     int32
}

// Len returns the number of items.
func (d *Deque[T]) Len() int { return int(d.n) }

// At returns item i, counted from the oldest. The pointer is good until the next Push.
func (d *Deque[T]) At(i int) *T { return &d.items[(int(d.head)+i)&(len(d.items)-1)] }

// Push appends v.
func (d *Deque[T]) Push(v T) { *d.Extend() = v }

// Extend appends a zero item and returns it, which saves copying a large one.
func (d *Deque[T]) Extend() *T {
	if d.Len() == len(d.items) {
		d.grow()
	}
	d.n++
	return d.At(d.Len() - 1)
}

func (d *Deque[T]) grow() {
	grown := make([]T, max(2, 2*d.n))
	for i := range d.Len() {
		grown[i] = *d.At(i)
	}
	d.items, d.head = grown, 0
}

// Pop removes and returns the oldest item, which must exist.
func (d *Deque[T]) Pop() T {
	v := *d.At(0)
	d.Drop()
	return v
}

// Drop removes the oldest item, which must exist.
func (d *Deque[T]) Drop() {
	var zero T
	d.items[d.head] = zero
	d.head = (d.head + 1) & int32(len(d.items)-1)
	d.n--
}

// Compact gives up the storage of an empty queue.
func (d *Deque[T]) Compact() {
	if d.n == 0 {
		*d = Deque[T]{}
	}
}
