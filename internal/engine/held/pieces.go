package held

import (
	"sort"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// This file is how a stream's bytes lie in the pool's pages.

// A piece is a page in its place, which reaches to the next one's. That is PageSize, unless the next is a buffer's.
type piece struct {
	page page // 0 where a gap spans all of it
	base packet.Seq
}

// copyIn copies data to position at, and returns how far it got.
func (s *Stream) copyIn(at packet.Seq, data []byte, inOrder bool) packet.Seq {
	for len(data) > 0 {
		room := s.roomAt(at, inOrder)
		if room == nil {
			break
		}
		n := copy(room, data)
		at, data = at.Add(units.Bytes(n)), data[n:]
	}
	return at
}

// keep makes the n bytes that lie in a buffer's pages the stream's last, from position at. It
// returns their end, or at if memory is short.
func (s *Stream) keep(at packet.Seq, first page, n units.Bytes) packet.Seq {
	pages := (n + PageSize - 1) / PageSize
	if !s.mayTake(pages*PageSize, s.pool.Size()/backlogReserve) {
		return at
	}
	for i := range pages {
		p := s.pieces.Extend()
		p.base = at.Add(i * PageSize)
		s.place(p, first+page(i))
		s.pool.buffers.count(p.page, +1)
	}
	return at.Add(n)
}

// The last of the pool is kept for the bytes that free memory soonest. Without
// that, early arrivals could fill it and leave no room for their own gaps, or
// stalled readers could shut out every other flow. These are the parts that they must leave.
const earlyReserve, backlogReserve = 8, 16

func (s *Stream) mayTake(n, reserve units.Bytes) bool {
	return s.pool.Size()-s.pool.Used() >= n+reserve && (s.account == nil || s.restoring || s.account.Used()+n+reserve/2 <= s.pool.Share())
}

// find returns the index and the base of the piece for position at, which need not exist yet.
func (s *Stream) find(at packet.Seq) (i int, base packet.Seq) {
	base = s.end
	if n := s.pieces.Len(); n > 0 {
		i, base = n-1, s.pieces.At(n-1).base
	}
	if at.Before(base) {
		i = sort.Search(i, func(i int) bool { return s.pieces.At(i + 1).base.After(at) })
		return i, s.pieces.At(i).base
	}
	beyond := at.Sub(base) / PageSize
	return i + int(beyond), base.Add(beyond * PageSize)
}

// extent returns the positions that piece i has room for.
func (s *Stream) extent(i int) packet.Block {
	base := s.pieces.At(i).base
	if i+1 < s.pieces.Len() {
		return packet.Block{Start: base, End: s.pieces.At(i + 1).base}
	}
	return packet.Block{Start: base, End: base.Add(PageSize)}
}

// roomAt returns the rest of the page for position at, or nil if memory is short.
func (s *Stream) roomAt(at packet.Seq, inOrder bool) []byte {
	i, base := s.find(at)
	if i >= s.pieces.Len() || s.pieces.At(i).page == 0 {
		var reserve units.Bytes
		switch {
		case s.restoring:
		case !inOrder:
			reserve = s.pool.Size() / earlyReserve
		case at.Sub(s.start) >= PageSize:
			reserve = s.pool.Size() / backlogReserve
		}
		if !s.mayTake(PageSize, reserve) {
			return nil
		}
		pg := s.pool.take()
		if pg == 0 {
			return nil
		}
		for next := s.pieces.Len(); next <= i; next++ {
			s.pieces.Extend().base = base.Add(units.Bytes(next-i) * PageSize)
		}
		s.place(s.pieces.At(i), pg)
	}
	return s.pool.bytes(s.pieces.At(i).page)[at.Sub(base):]
}

func (s *Stream) place(p *piece, pg page) {
	p.page = pg
	s.count(+1)
	if s.journal != nil {
		s.pool.label(pg).assign(s.owner, p.base)
	}
}

func (s *Stream) dropPiece() {
	if pg := s.pieces.Pop().page; pg != 0 {
		if s.journal != nil {
			s.pool.label(pg).free()
		}
		s.pool.release(pg)
		s.count(-1)
	}
}

// count books the taking or freeing of a page.
func (s *Stream) count(pages int) {
	holders := min((s.taken+pages)/holderPages, 1) - min(s.taken/holderPages, 1)
	s.taken += pages
	for _, a := range [...]*Account{&s.pool.Account, s.account} {
		if a != nil {
			a.pages += pages
			a.holders += holders
		}
	}
}
