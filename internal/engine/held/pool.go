// Package held stores the bytes that pepd has acknowledged to one host and not
// yet delivered to the other.
//
// All of them live in one flat region outside the Go heap. In the daemon that is
// the shared mapping of a file, so they outlast the process, and the next one
// can deliver them.
package held

import (
	"slices"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// PageSize is the unit in which streams take memory.
const PageSize = 4 * units.KiB

// growthPages is how many pages get their backing at a time.
const growthPages = 16

// holderPages is the size from which a stream counts among the Holders.
const holderPages = 4

// A page numbers a piece of the region from 1; 0 is no page.
type page uint32

// An Account is the memory of a group of streams.
type Account struct {
	pages   int
	holders int
}

// Used returns how much the streams have taken.
func (a *Account) Used() units.Bytes { return units.Bytes(a.pages) * PageSize }

// Holders returns how many of them hold more than a few pages.
func (a *Account) Holders() int { return a.holders }

// A Pool is the memory budget that all streams share. Its own Account is theirs together.
type Pool struct {
	Account
	layout
	backing
	data, labels []byte // those parts of the region

	budget  int // the pages that are not those of buffers
	buffers buffers

	free   []page // last in, first out, so that the pages in use stay in cache
	backed page   // the pages above this one have no memory behind them
	peak   int    // the most pages in use since the last Trim
	// cramped says that the file system has had no more room.
	cramped bool
	// excess is the pages that the region has beyond the budget; see Shrink.
	excess int

	freeSlots []int
	usedSlots int // the slots from this one on have never been used
}

// layoutFor returns the layout for a budget, and how many buffers it has.
func layoutFor(size units.Bytes, flows int) (l layout, buffers int) {
	pages := int(size / PageSize)
	buffers = buffersFor(pages)
	return layout{flows, pages + buffers*bufferPages}, buffers
}

func newPool(l layout, buffers int, b backing) *Pool {
	p := &Pool{layout: l, backing: b, data: b.region[l.pageAt(1):], labels: b.region[l.labelAt(1):], budget: l.pages - buffers*bufferPages}
	p.initBuffers(buffers)
	return p
}

// NewPool returns a pool over region, for streams that need not outlast it.
func NewPool(region []byte) *Pool {
	return &Pool{budget: len(region) / int(PageSize), data: region}
}

// Size returns the whole budget, or as much as has found room.
func (p *Pool) Size() units.Bytes {
	pages := p.budget - p.excess
	if p.cramped {
		pages = min(pages, p.Account.pages+len(p.free))
	}
	return units.Bytes(pages) * PageSize
}

// Shrink lowers the budget of a pool that was made larger to take an Image. What
// is held already stays.
func (p *Pool) Shrink(size units.Bytes) { p.excess = max(0, p.budget-int(size/PageSize)) }

// Share returns the most that one Account may take, which leaves as much for all others.
func (p *Pool) Share() units.Bytes { return p.Size() / 2 }

// Cramped reports whether the file system has lately refused the pool more room.
func (p *Pool) Cramped() bool { return p.cramped }

// Trim gives back memory that has not been needed since the last call.
func (p *Pool) Trim() {
	keep := page(p.peak + p.peak/2)
	p.peak, p.cramped, p.buffers.crowded = p.inUse(), false, false
	p.trimBuffers(false)
	if p.backed <= keep {
		return
	}
	// With the lowest pages taken first, the highest fall free in time.
	slices.Sort(p.free)
	was := p.backed
	for n := len(p.free); n > 0 && p.free[n-1] == p.backed && p.backed > keep; n-- {
		p.free, p.backed = p.free[:n-1], p.backed-1
	}
	slices.Reverse(p.free)
	p.discard(p.pageAt(p.backed+1), p.pageAt(was+1))
}

// Reserve makes room for an image in an empty pool, and reports whether it could.
func (p *Pool) Reserve(im *Image) bool {
	for size := im.Size(); units.Bytes(p.backed)*PageSize < size; {
		if !p.grow() {
			return false
		}
	}
	return len(im.Flows) == 0 || p.provide(p.slotAt(0), p.slotAt(len(im.Flows)))
}

// take returns a page, or 0.
func (p *Pool) take() page {
	if len(p.free) == 0 && !p.grow() {
		return 0
	}
	pg := p.free[len(p.free)-1]
	p.free = p.free[:len(p.free)-1]
	p.peak = max(p.peak, p.inUse())
	return pg
}

// inUse counts the pages that have been taken, which leaves out those of buffers.
func (p *Pool) inUse() int { return int(p.backed) - len(p.free) }

func (p *Pool) release(pg page) {
	if p.buffers.has(pg) {
		p.buffers.count(pg, -1)
		return
	}
	p.free = append(p.free, pg)
}

func (p *Pool) grow() bool {
	first, end := p.backed+1, min(p.backed+growthPages, page(p.budget))+1
	if !p.back(first, end) {
		if p.trimBuffers(true); !p.back(first, end) {
			p.cramped = true
			return false
		}
	}
	for pg := end - 1; pg >= first; pg-- {
		p.free = append(p.free, pg)
	}
	p.backed = end - 1
	return true
}

// back gives pages and their labels memory.
func (p *Pool) back(first, end page) bool {
	return p.provide(p.labelAt(first), p.labelAt(end)) && p.provide(p.pageAt(first), p.pageAt(end))
}

func (p *Pool) bytes(pg page) []byte { return p.data[units.Bytes(pg-1)*PageSize:][:PageSize] }
func (p *Pool) label(pg page) label  { return p.labels[int(pg-1)*labelLen:][:labelLen] }

// A Flow is two streams that a later process can take up again.
type Flow struct {
	Streams [2]Stream
	slot    int
}

// Open makes f a flow whose streams begin at first. The note, of up to MaxNote
// bytes, is kept with them. Open fails if there is no room.
func (p *Pool) Open(f *Flow, note []byte, first [2]packet.Seq, account *Account) bool {
	var slot []byte
	if f.slot, slot = p.takeSlot(); slot == nil {
		return false
	}
	clear(slot)
	n := copy(slot[noteOffset:][:MaxNote], note)
	le.PutUint32(slot[4:], uint32(n))
	le.PutUint32(slot[8:], checksum(0, slot[noteOffset:][:n]))
	for i := range f.Streams {
		s := &f.Streams[i]
		*s = *NewStream(p, first[i])
		s.account, s.owner, s.journal = account, ownerOf(f.slot, i), progressIn(slot, i)
		s.commit()
	}
	le.PutUint32(slot, slotLive)
	return true
}

func (p *Pool) takeSlot() (index int, slot []byte) {
	switch n := len(p.freeSlots); {
	case n > 0:
		index, p.freeSlots = p.freeSlots[n-1], p.freeSlots[:n-1]
	case p.usedSlots == p.slots:
		return 0, nil
	case !p.provide(p.slotAt(p.usedSlots), p.slotAt(p.usedSlots+1)):
		p.cramped = true
		return 0, nil
	default:
		index = p.usedSlots
		p.usedSlots++
	}
	return index, p.region[p.slotAt(index):][:slotLen]
}

func (p *Pool) freeSlot(index int) {
	le.PutUint32(p.region[p.slotAt(index):], 0)
	p.freeSlots = append(p.freeSlots, index)
}

// MarkDamaged has a later process find the pool damaged, until undo is called. It
// takes a flow's slot, and does nothing if there is none.
func (p *Pool) MarkDamaged() (undo func()) {
	index, slot := p.takeSlot()
	if slot == nil {
		return func() {}
	}
	le.PutUint32(slot, ^uint32(slotLive))
	return func() { p.freeSlot(index) }
}

// Note returns what the flow was opened with. It is good until Close.
func (f *Flow) Note() []byte {
	p := f.Streams[0].pool
	slot := p.region[p.slotAt(f.slot):]
	return slot[noteOffset:][:le.Uint32(slot[4:])]
}

// MarkClosing records that the hosts' windows are being closed, which a later
// process must undo even if nothing is held.
func (f *Flow) MarkClosing() {
	p := f.Streams[0].pool
	le.PutUint32(p.region[p.slotAt(f.slot)+closingAt:], 1)
}

// Close frees all that the flow holds. Its streams stay usable, and empty.
func (f *Flow) Close() {
	p := f.Streams[0].pool
	for i := range f.Streams {
		f.Streams[i].Discard()
		f.Streams[i].journal = nil
	}
	p.freeSlot(f.slot)
}
