package congestion

import "time"

// Opposite is what a link carries in the other direction.
type Opposite uint8

// The kinds of that traffic.
const (
	OnlyAcks    Opposite = iota
	SplitData            // whose queue is kept short
	UnsplitData          // for the most part
)

// An oppositeQueue is the ACKs' wait behind unsplit data. It swings by as much as its length, and faster than a window can
// follow, so it is covered once more. A host's timestamps tell it. Without them the idle round trip rises only to
// the least of that queue, and it is what a drain leaves above the earlier one.
type oppositeQueue struct {
	floor time.Duration // the idle round trip without that data
	// left is what counts of the last drain's. A stall may have made that long, so it is no more than twice the one before.
	left, last time.Duration
}

// drained takes the lowest round trips before a drain and in it.
func (q *oppositeQueue) drained(o Opposite, stamped bool, minRTT, during time.Duration) {
	if o != UnsplitData || stamped {
		*q = oppositeQueue{}
		return
	}
	q.floor = lowest(q.floor, minRTT)
	left := max(0, during-q.floor)
	q.left, q.last = min(left, 2*q.last), left
}

func (q *oppositeQueue) length(o Opposite, stamped bool, measured *reverseQueue) time.Duration {
	switch {
	case o != UnsplitData:
		return 0
	case stamped:
		return measured.whole
	}
	return q.left
}
