package tcp

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// Skip counts the next new segment as sent, though it is not, and reports whether it has. Until
// that is repaired like any loss, a peer that acknowledges it gets Optimistic from Input.
// That many segments must be on their way, and as many ready behind it: with enough, the loss shows at once. It is never the last.
func (c *Conn) Skip(now units.Instant, around int, scratch *packet.Outgoing) bool {
	s := &c.tx
	if s.state != open || s.board.lostBytes > 0 || s.skipped.Len() > 0 || s.sendCWR || c.rejoining || c.stats.BytesSent < s.passed ||
		s.board.records.Len() < around || s.fresh() < units.Bytes(around+1)*s.mtu.size || s.out.Finished() && c.Unsent() <= s.mtu.size {
		return false
	}
	c.Data(now, s.mtu.size, scratch)
	s.skipped = scratch.Block()
	return true
}

// claimsSkipped reports whether seg acknowledges what has never left.
func (s *sender) claimsSkipped(seg *packet.Segment) bool {
	if s.skipped.Len() == 0 {
		return false
	}
	for _, b := range seg.Blocks() {
		if b.Has(s.skipped.Start) && b.Start.After(s.una) && !b.End.After(s.nxt) {
			return true
		}
	}
	return seg.Ack.After(s.skipped.Start)
}
