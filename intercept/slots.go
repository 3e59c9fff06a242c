package intercept

import (
	"os"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/held"
	"pepd/internal/engine/units"
)

const (
	slotSize = int(held.BufferSize)
	// largeReads is for how many reads after a large packet more are expected.
	largeReads = 8
)

// slots are the memory that a batch of messages is read into. While large packets
// come, as many as it can spare are the pool's.
type slots struct {
	msgs    [maxBatch]mmsghdr
	iovecs  [maxBatch]unix.Iovec
	current [maxBatch][]byte
	own     []byte

	pool     *held.Pool // may be nil
	borrowed int        // the first slots are
	large    int        // reads left to borrow for
}

func (s *slots) open() (err error) {
	s.own, err = unix.Mmap(-1, 0, maxBatch*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return os.NewSyscallError("mmap", err)
	}
	for i := range s.msgs {
		s.set(i, s.own[i*slotSize:])
		s.msgs[i].Iov = &s.iovecs[i]
		s.msgs[i].SetIovlen(1)
	}
	return nil
}

func (s *slots) set(i int, memory []byte) {
	s.current[i] = memory[:slotSize]
	s.iovecs[i] = iovec(s.current[i])
}

// filled returns what the last read has put in slot i.
func (s *slots) filled(i int) []byte { return s.current[i][:s.msgs[i].n] }

func (s *slots) saw(a *datapath.Arrival) {
	if units.Bytes(len(a.Data)) >= held.MinKept && s.pool != nil {
		s.large = largeReads
	}
}

// borrow prepares for a read of n messages, which giveBack must follow.
func (s *slots) borrow(n int) {
	if s.large == 0 {
		return
	}
	for s.large--; s.borrowed < n; s.borrowed++ {
		buffer := s.pool.Lend()
		if buffer == nil {
			return
		}
		s.set(s.borrowed, buffer)
	}
}

// giveBack returns the first slot last, so that the next read finds it in the cache.
func (s *slots) giveBack() {
	for s.borrowed > 0 {
		s.borrowed--
		s.pool.Return(s.current[s.borrowed])
		s.set(s.borrowed, s.own[s.borrowed*slotSize:])
	}
}

func (s *slots) trim() { _ = unix.Madvise(s.own, unix.MADV_DONTNEED) }

func (s *slots) Close() error {
	if s.own == nil {
		return nil
	}
	return unix.Munmap(s.own)
}
