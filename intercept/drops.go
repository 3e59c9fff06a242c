package intercept

// drops counts the packets that the socket had no room for. The kernel tells of an overflow once, however
// many it cost; the gaps in the numbers of those that come tell the rest.
type drops struct {
	count      int64
	unnumbered int64 // are counted, and have yet to show as a gap
	// The numbers last seen. The queue and the log each have their own.
	queued, logged uint32
}

func (d *drops) overflow() { d.count, d.unnumbered = d.count+1, d.unnumbered+1 }

// see counts the packets that were numbered between *last and number, and never came.
func (d *drops) see(last *uint32, number uint32) {
	if gap := int64(number - *last - 1); gap > 0 && *last != 0 {
		counted := min(gap, d.unnumbered)
		d.count, d.unnumbered = d.count+gap-counted, d.unnumbered-counted
	}
	*last = number
}
