package held

import (
	"slices"

	"pepd/internal/engine/units"
)

// A large packet can be read straight into the region, into a buffer that the pool lends. A stream
// that is then given its data keeps the pages where they are, and no byte of them is copied.

const (
	// BufferSize holds the largest packet, and what the kernel says of it.
	BufferSize  = bufferPages * PageSize
	bufferPages = 17
	// The buffers lie beyond the budget's pages, and are a quarter as large, up to maxBuffers.
	bufferShare, maxBuffers = 4, 120
	// MinKept is the least data for which a buffer is worth keeping, as the rest of it lies unused meanwhile.
	MinKept = 8 * PageSize
)

type buffers struct {
	first page
	data  []byte
	each  []buffer
	free  []int // last in, first out, as the pool's pages
	// crowded says that the file system has lately had no room to spare for another.
	crowded bool
}

type buffer struct {
	kept   int // pages that a stream has
	lent   bool
	backed bool
	used   bool // since the last Trim
}

func (b *buffer) idle() bool { return b.kept == 0 && !b.lent }

func buffersFor(pages int) int { return min(pages/bufferShare/bufferPages, maxBuffers) }

func (p *Pool) initBuffers(n int) {
	b := &p.buffers
	b.first, b.each = page(p.budget+1), make([]buffer, n)
	b.data = p.data[units.Bytes(p.budget)*PageSize:]
	for i := range slices.Backward(b.each) {
		b.free = append(b.free, i)
	}
}

// Lend returns a buffer of BufferSize, or nil. It must be given to Return before the next Trim, and
// what has been written from it to a stream must not be changed.
func (p *Pool) Lend() []byte {
	b := &p.buffers
	if len(b.free) == 0 {
		return nil
	}
	i := b.free[len(b.free)-1]
	if !b.each[i].backed && !p.backBuffer(i) {
		return nil
	}
	b.free, b.each[i] = b.free[:len(b.free)-1], buffer{lent: true, backed: true, used: true}
	return b.data[units.Bytes(i)*BufferSize:][:BufferSize]
}

// backBuffer takes only room that the budget can do without.
func (p *Pool) backBuffer(i int) bool {
	b, first := &p.buffers, p.buffers.start(i)
	b.crowded = b.crowded || !p.hasRoom(units.Bytes(p.budget-int(p.backed))*PageSize+BufferSize) || !p.back(first, first+bufferPages)
	return !b.crowded
}

func (b *buffers) start(i int) page { return b.first + page(i*bufferPages) }

// Return ends a loan.
func (p *Pool) Return(lent []byte) {
	offset, _ := p.buffers.locate(lent)
	i := int(offset / BufferSize)
	p.buffers.each[i].lent = false
	p.buffers.settle(i)
}

// locate returns where data starts among the buffers, if it does.
func (b *buffers) locate(data []byte) (offset units.Bytes, ok bool) {
	at := cap(b.data) - cap(data)
	return units.Bytes(at), at >= 0 && at < len(b.data) && &b.data[at] == &data[0]
}

// keepable returns how much of data comes before its first whole page, and that page, if data
// lies in a buffer that has been lent for it alone.
func (b *buffers) keepable(data []byte) (head units.Bytes, first page) {
	if units.Bytes(len(data)) < MinKept {
		return 0, 0
	}
	offset, ok := b.locate(data)
	if !ok || !b.each[offset/BufferSize].lent || b.each[offset/BufferSize].kept > 0 {
		return 0, 0
	}
	head = (PageSize - offset%PageSize) % PageSize
	return head, b.first + page((offset+head)/PageSize)
}

func (b *buffers) has(pg page) bool { return len(b.each) > 0 && pg >= b.first }

// count books a page that a stream keeps, or has done with.
func (b *buffers) count(pg page, sign int) {
	i := int(pg-b.first) / bufferPages
	b.each[i].kept += sign
	b.settle(i)
}

func (b *buffers) settle(i int) {
	if b.each[i].idle() {
		b.free = append(b.free, i)
	}
}

// trimBuffers gives back the memory of the free buffers that have not been lent since the last call, or of all.
// Neighbours go together, since the kernel's own pages may be larger than ours.
func (p *Pool) trimBuffers(all bool) {
	b, from, changed := &p.buffers, 0, false
	for i := range len(b.each) + 1 {
		if i < len(b.each) && b.each[i].idle() && (all || !b.each[i].used) {
			changed, b.each[i].backed = changed || b.each[i].backed, false
			continue
		}
		if changed {
			p.discard(p.pageAt(b.start(from)), p.pageAt(b.start(i)))
		}
		from, changed = i+1, false
	}
	for i := range b.each {
		b.each[i].used = false
	}
}
