package passive

import (
	"slices"
	"time"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const (
	// A transfer is a run of segments of at least largeSegment, with no pause longer than
	// idleGap and a round trip. It is in bulk once it has had bulkBytes.
	largeSegment, bulkBytes, idleGap = 500, 64 * units.KiB, 500 * time.Millisecond
	// A short transfer is an answer of between these sizes.
	leastShort, mostShort = 2 * units.KiB, units.MiB
	// More than fullSegment is acknowledged at once.
	fullSegment = 1500
	// settleTime is how long a link is left uncounted after bulk data of the other arm's.
	settleTime = time.Second
)

// A stream is one direction of a flow.
type stream struct {
	end, acked        packet.Seq
	hasData, hasAcked bool
	older             packet.Seq // the end of what was sent before the arm's change took hold, or acked

	size       units.Bytes // of the transfer in hand
	bulkEnd    packet.Seq  // of its last large segment
	progressAt units.Instant
}

// A timing is a round trip that is being measured.
type timing struct {
	at    units.Instant // or 0
	first packet.Seq
	lone  bool // no segment has followed it soon, so its ACK may be a delayed one
	stamp packet.Timestamp
}

// An exchange is a request of the host that opened the flow, and its answer.
type exchange struct {
	from, to units.Instant // from is 0 if the request was not seen
	answer   units.Bytes
	asked    bool
}

// A Flow measures one connection with a host on the radio.
type Flow struct {
	link      *Link
	arm       Arm
	changedAt units.Instant // of the arm, until that round trip is over; else 0

	streams       [2]stream
	requests      Direction
	exchange      exchange
	data, stamp   timing
	rtt           time.Duration
	rttCounts     bool
	sacks, stamps bool // the host has sent such
}

// NewFlow returns a Flow whose requests go in the given direction. opened is
// when its handshake ended, or 0 if it has been running.
func NewFlow(requests Direction, opened units.Instant) *Flow {
	return &Flow{requests: requests, exchange: exchange{from: opened}}
}

// Treat says on which link the flow is from now on, and what is done with it. The queue that
// a bulk transfer has built under the other arm has left once a new round trip is over, and its losses
// are repaired once all that was sent by then is acknowledged.
func (f *Flow) Treat(now units.Instant, l *Link, arm Arm) {
	busy := func(s stream) bool {
		return s.size >= bulkBytes && (s.acked.Before(s.bulkEnd) || now.Sub(s.progressAt) < idleGap+f.rtt)
	}
	if arm != f.arm && slices.ContainsFunc(f.streams[:], busy) {
		f.changedAt, f.data.at, f.stamp.at = now, 0, 0
		l.from = max(l.from, now.Add(settleTime))
	}
	f.link, f.arm = l, arm
}

// takeHold ends the wait for that round trip, if there is one.
func (f *Flow) takeHold() {
	for i := range f.streams {
		if s := &f.streams[i]; f.changedAt != 0 && s.hasData {
			s.older = s.end
		}
	}
	f.changedAt = 0
}

// Link returns what Treat was last given.
func (f *Flow) Link() *Link { return f.link }

// RTT returns the last round trip over the radio, or 0.
func (f *Flow) RTT() time.Duration { return f.rtt }

func (f *Flow) counts(now units.Instant) bool { return f.arm == f.link.arm && now >= f.link.from }

// Observe takes a segment with n bytes of data, of which copied are sent again on purpose.
func (f *Flow) Observe(now units.Instant, d Direction, h *packet.Header, n, copied units.Bytes) {
	if h.Flags&(packet.ACK|packet.RST|packet.SYN) != packet.ACK {
		return
	}
	f.time(now, d, h, n)
	f.acknowledge(now, 1-d, h.Ack)
	if n > 0 {
		f.carry(now, d, packet.Block{Start: h.Seq, End: h.Seq.Add(n)}, copied)
	}
}

func (f *Flow) carry(now units.Instant, d Direction, b packet.Block, copied units.Bytes) {
	s := &f.streams[d]
	if !s.hasData {
		s.end, s.bulkEnd, s.hasData = b.Start, b.Start, true
	}
	fresh := max(0, b.End.Sub(b.Start.Max(s.end)))
	if t := f.link.tally; f.counts(now) {
		t.Data, t.Redundant, t.Resent = t.Data+b.Len(), t.Redundant+copied, t.Resent+max(0, b.Len()-fresh-copied)
	}
	if fresh == 0 {
		return
	}
	if fresh >= largeSegment {
		if s.size == 0 || !s.acked.Before(s.bulkEnd) && now.Sub(s.progressAt) > idleGap+f.rtt {
			s.size, s.progressAt = 0, now
		}
		s.size, s.bulkEnd = s.size+fresh, b.End
	}
	if d != f.requests {
		f.exchange.answer += b.End.Sub(s.end)
	} else if f.exchange.answer == 0 && !f.exchange.asked || f.answered() {
		f.endExchange()
		f.exchange.from, f.exchange.asked = now, true
	}
	s.end = b.End
}

func (f *Flow) acknowledge(now units.Instant, d Direction, ack packet.Seq) {
	s, l := &f.streams[d], f.link
	if s.hasData {
		ack = ack.Min(s.end) // a FIN is no data
	}
	if !s.hasAcked || !s.hasData {
		s.acked, s.older, s.hasAcked = ack, ack, true
	}
	if !ack.After(s.acked) {
		return
	}
	if s.size >= bulkBytes && s.acked.Before(s.bulkEnd) {
		if d == Inbound && !f.stamps && now.Sub(f.changedAt) > f.rtt+settleTime {
			f.takeHold() // it cannot be timed
		}
		if f.arm != l.arm || f.changedAt != 0 || s.acked.Before(s.older) {
			l.from = max(l.from, now.Add(settleTime))
		} else if now >= l.from {
			l.tally.Delivered[d] += ack.Sub(s.acked)
			l.tally.addBusy(d, span{max(s.progressAt, l.busyAt[d], l.from), now})
		}
		l.busyAt[d] = now
	}
	if s.acked.Before(s.bulkEnd) {
		s.progressAt = now
	} else {
		s.bulkEnd = ack
	}
	if s.acked, s.older = ack, s.older.Max(ack); d != f.requests {
		f.exchange.to = now
	}
}

// time measures round trips: from data to its ACK, and from a timestamp to the bulk data that echoes it.
func (f *Flow) time(now units.Instant, d Direction, h *packet.Header, n units.Bytes) {
	stamped, out, in := h.Options.Has(packet.OptTimestamps), &f.streams[Outbound], &f.streams[Inbound]
	receiving := in.size >= bulkBytes && now.Sub(in.progressAt) < idleGap
	if d == Outbound {
		switch {
		case n == 0:
		case out.hasData && h.Seq.Before(out.end):
			if (packet.Block{Start: h.Seq, End: h.Seq.Add(n)}).Has(f.data.first) || !f.sacks {
				f.data.at = 0 // Karn's rule
			}
		case f.data.at == 0, f.data.lone && now.Sub(f.data.at) > max(f.rtt/4, time.Millisecond) && f.rtt > 0:
			f.data = timing{at: now, first: h.Seq, lone: n <= fullSegment}
		case h.Seq.Add(n).Sub(f.data.first) > fullSegment:
			f.data.lone = false
		}
		if stamped && h.TSVal != f.stamp.stamp && f.stamp.at == 0 && receiving {
			f.stamp.at = now
		}
		if f.stamp.at == now || f.stamp.at == 0 {
			f.stamp.stamp = h.TSVal
		}
		return
	}
	f.sacks, f.stamps = f.sacks || h.NumSACK > 0, stamped
	if first := f.data.first; f.data.at != 0 && (h.Ack.After(first) || slices.ContainsFunc(h.Blocks(), func(b packet.Block) bool { return b.Has(first) })) {
		f.sample(now, &f.data)
	}
	if f.stamp.at != 0 && stamped && n > 0 && !h.TSEcr.Before(f.stamp.stamp) {
		if n < largeSegment || in.size < bulkBytes || !receiving && h.TSEcr != f.stamp.stamp {
			f.stamp.at = 0 // the sender has had a pause
			return
		}
		f.sample(now, &f.stamp)
	}
}

// sample ends a round trip. A flow times one after another, so the last one stands for the time until this one
// began. Packets sent in that time met delays from the one to the other.
func (f *Flow) sample(now units.Instant, t *timing) {
	f.takeHold()
	last, lastCounts := f.rtt, f.rttCounts
	f.rtt, t.at = now.Sub(t.at), 0
	busyAt := max(f.link.busyAt[Outbound], f.link.busyAt[Inbound])
	settled := !slices.ContainsFunc(f.streams[:], func(s stream) bool { return s.acked.Before(s.older) })
	f.rttCounts = settled && !t.lone && f.counts(now.Add(-f.rtt)) && busyAt != 0 && now.Sub(busyAt) < f.rtt+idleGap/5
	if lastCounts && f.rttCounts {
		f.link.tally.Delay.observeBetween(last, f.rtt, last.Seconds())
	}
}

// answered reports whether there has been an answer, and all of it has arrived.
func (f *Flow) answered() bool {
	s := &f.streams[1-f.requests]
	return f.exchange.answer > 0 && s.acked == s.end
}

func (f *Flow) endExchange() {
	e := f.exchange
	if f.answered() && e.from != 0 && f.counts(e.from) && leastShort <= e.answer && e.answer <= mostShort {
		f.link.tally.Short.observe(e.to.Sub(e.from))
	}
	f.exchange = exchange{}
}

// Settle counts an answer that is over, as the flow has been closed or a turn is about to end.
func (f *Flow) Settle(now units.Instant, closed bool) {
	if closed || f.answered() && now.Sub(f.exchange.to) > idleGap+f.rtt {
		f.endExchange()
	}
}
