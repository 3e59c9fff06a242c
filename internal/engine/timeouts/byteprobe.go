package timeouts

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/tcp"
)

// byteProbe is the detector behind "auto". It follows F-RTO's two steps, but resends
// a single byte where F-RTO resends a segment, and again where F-RTO has no new
// data to send. An ACK for just that byte proves the segment lost; one beyond it
// proves that the original arrived. That needs no option from the peer and no
// room in its window, and is cheap enough to repeat while a link is silent.
//
// What the peer did negotiate makes the verdict come sooner.
type byteProbe struct {
	whole    bool // the first expiry resent the whole head
	head     packet.Block
	resentAt packet.Timestamp
	distinct bool

	end     packet.Seq // of the suspect data
	byteAt  packet.Seq // the last byte sent alone
	byteOut bool
	partial bool // that byte was not all of its segment
	second  bool // one ACK has advanced
}

func (p *byteProbe) expire(t tcp.Timeout, first bool) {
	// In a fade the timer expires between any two ACKs. With SACK they need not be in a row, as one that the byte has drawn says so.
	p.end, p.second = t.Flight().End, p.second && t.Terms().SACK
	if first {
		p.head = t.Head()
	}
	if first && (p.whole || p.head.Len() == 1) {
		p.whole = true
		p.resentAt, p.distinct = t.ResendHead()
		return
	}
	p.sendByte(t)
}

func (p *byteProbe) sendByte(t tcp.Timeout) {
	p.byteAt, p.byteOut, p.partial = t.Flight().Start, true, t.Head().Len() > 1
	t.ResendByte()
}

func (p *byteProbe) answer(t tcp.Timeout, a *tcp.Answer) detection {
	dsack, isDSACK := a.DSACK()
	advanced, done := a.Ack != a.Before, !a.Ack.Before(p.end)
	// Whether this ACK shows that more than we have resent has arrived.
	original := !p.whole || a.Before != p.head.Start ||
		a.Needless.Len() > 0 && a.Needless.Covers(p.head) ||
		p.distinct && a.Options.Has(packet.OptTimestamps) && a.TSEcr.Before(p.resentAt)

	switch {
	case !advanced && !a.Duplicate:
		return detection{}
	case p.byteOut && a.Ack == p.byteAt.Add(1) && p.partial:
		return detection{verdict: genuine, window: 2}
	case p.byteOut && a.Ack == p.byteAt.Add(1) && p.byteAt != p.head.Start:
		return detection{verdict: undecided, window: 2} // the byte was a whole retransmission
	case done && original:
		return detection{verdict: spurious}
	case done:
		return detection{verdict: undecided, window: 2}
	case !advanced && isDSACK && a.Delivered == 0 && !p.resent(dsack):
		return detection{} // a spare copy from before the timeout has arrived
	case !advanced:
		return p.duplicate(a, isDSACK)
	case p.whole && a.Ack.Before(p.head.End):
		// A receiver could otherwise fake the two ACKs by splitting one.
		return detection{verdict: genuine, window: 2}
	case isDSACK && p.resent(dsack):
		// What we resent has arrived, behind all that was going to.
		return detection{verdict: genuine, window: 2}
	case p.second:
		return detection{verdict: spurious}
	case p.whole && !original && p.distinct:
		return detection{verdict: genuine, window: 2}
	}
	p.second = true
	if t.HasNewData() && (!t.Modelled() || t.HasRoom()) {
		t.SendNew(2)
	} else {
		p.sendByte(t)
	}
	return detection{}
}

// resent reports whether a D-SACK is for something that the probe sent.
func (p *byteProbe) resent(dsack packet.Block) bool {
	return p.whole && dsack == p.head || dsack.Len() == 1 && (dsack.Start == p.head.Start || p.byteOut && dsack.Start == p.byteAt)
}

// duplicate judges an ACK that shows a gap. If it was drawn by a segment from
// before the timeout, the rest may still be on their way.
func (p *byteProbe) duplicate(a *tcp.Answer, isDSACK bool) detection {
	if a.Delivered > 0 && !isDSACK && !reports(a, p.end) {
		return detection{verdict: spurious}
	}
	return detection{verdict: genuine, window: 3}
}
