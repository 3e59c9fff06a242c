package bundler

import (
	"time"

	"pepd/internal/engine/container"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// lateOriginal is how long after a repair an overtaken original may still turn up.
const lateOriginal = 10 * time.Millisecond

// What is lost in a silence of over outageTime counts as one loss. No copy would have saved it.
const outageTime = 250 * time.Millisecond

// detector finds the losses that copies have hidden.
//
// That one ACK covers several segments proves nothing, as receivers delay and
// lose ACKs. A D-SACK does: it shows which of a packet's old bytes were there
// already, so those that it leaves out were missing. A segment that seems to have
// been repaired is a suspect for a moment, in case its original was only late.
//
// A delayed ACK reports only its last arrival in that way. For the segments before
// that, and for a peer without SACK, the ACK's timing has to tell; see overdue.
type detector struct {
	suspects container.Deque[suspect]
	found    Loss // not yet passed on

	// How old the oldest segment that an ACK covers usually is, and how that varies.
	usualAge, ageSpread time.Duration

	delivered, lost int64 // the connection's counters, as last seen
	settledAt       units.Instant
}

type suspect struct {
	end   packet.Seq
	until units.Instant
	// clearedBy is how many wholly duplicate arrivals would show that every
	// transmission got through.
	clearedBy int
	copied    bool // it had a copy before the one that arrived
}

// Acked reads a segment that the connection has accepted. una is the first byte
// that was unacknowledged before it.
func (f *Flow) Acked(now units.Instant, seg *packet.Segment, una packet.Seq) {
	dsack, ok := seg.DSACK()
	if !ok {
		dsack = packet.Block{Start: una, End: una}
	}
	if seg.Ack == una {
		f.clear(dsack)
	}

	// The packet that drew this ACK is the one that ends at it, if any does.
	covered := 0
	for covered < f.log.Len() && !f.log.At(covered).End.After(seg.Ack) {
		covered++
	}
	var last segment
	if covered > 0 {
		last = *f.log.At(covered - 1)
	}
	evidence := covered > 0 && last.End == seg.Ack && !last.resent && dsack.End != last.End && f.conn.Terms().SACK
	overdue := f.overdue(now, covered)
	for i := range covered {
		s := f.log.Pop()
		switch {
		case s.resent:
		case i < overdue && s.copies > 0:
			f.suspects.Push(suspect{s.End, now.Add(lateOriginal), 1, s.spares > 0})
		case !evidence:
		case s.End == last.End:
			if f.bySpare(now, seg, &s) {
				f.suspects.Push(suspect{s.End, now.Add(lateOriginal + time.Duration(s.spares-1)*laterSpareDelay), s.spares, false})
			}
		case !s.Start.Before(last.from) && !s.Start.Before(dsack.End):
			f.suspects.Push(suspect{s.End, now.Add(lateOriginal), 1, s.spares > 0 || s.End != last.Start})
		}
	}
	f.settle(now)
}

// overdue returns how many of the n logged segments that an ACK covers were lost,
// going by time alone. A receiver acknowledges within a set time of an arrival,
// so segments much older than usual did not arrive. They might also be those of a
// lost ACK, but then they fill that time, or are about as many as the rest.
func (f *Flow) overdue(now units.Instant, n int) int {
	if n == 0 || f.log.At(0).resent {
		return 0
	}
	sentAt := func(i int) units.Instant { return f.log.At(i).sentAt }
	if f.usualAge == 0 {
		f.usualAge, f.ageSpread = now.Sub(sentAt(0)), lateOriginal
	}
	older, late := 0, 0
	for ; older+1 < n; older++ {
		excess := now.Sub(sentAt(older)) - f.usualAge - sentAt(older+1).Sub(sentAt(older))/2
		if excess <= 0 {
			break
		}
		// What one ACK delay can span is no evidence, however the delays have changed.
		if excess > 2*f.ageSpread && sentAt(n-1).Sub(sentAt(older)) > peerAckDelay {
			late++
		}
	}
	// The step is bounded so that losses, of data or of ACKs, barely move the estimate.
	step := min(max(now.Sub(sentAt(0))-f.usualAge, -lateOriginal), lateOriginal)
	f.ageSpread += (step.Abs() - f.ageSpread) / 8
	f.usualAge += step / 8
	if 2*older >= n || sentAt(older).Sub(sentAt(0)) >= peerAckDelay {
		return 0
	}
	return late
}

// bySpare reports whether the first ACK for s answers its spare.
func (f *Flow) bySpare(now units.Instant, seg *packet.Segment, s *segment) bool {
	switch {
	case s.spares == 0:
		return false
	case s.stepped && seg.Options.Has(packet.OptTimestamps):
		return !seg.TSEcr.Before(s.spareTS)
	}
	return now.Sub(s.spareAt) >= f.conn.RTT()-minSpareDelay/2
}

func (f *Flow) clear(dsack packet.Block) {
	for i := range f.suspects.Len() {
		if s := f.suspects.At(i); dsack.Len() > 0 && s.end == dsack.End {
			s.clearedBy--
		}
	}
}

// noteResent counts a segment that its copies did not save.
func (f *Flow) noteResent(s *segment) {
	if s.copies == 0 {
		return
	}
	if f.found.resent++; s.spares > 0 {
		f.found.once++
		f.found.twice++
	}
}

// settle passes judgment on the suspects whose time is up, and tells the radio
// all that has been learnt.
func (f *Flow) settle(now units.Instant) {
	for f.suspects.Len() > 0 && now >= f.suspects.At(0).until {
		if s := f.suspects.Pop(); s.clearedBy > 0 {
			f.conn.Repaired(now, f.tfrc == nil)
			f.found.lost++
			f.found.once++
			if s.copied {
				f.found.twice++
			}
		}
	}
	stats := f.conn.Stats()
	f.found.packets += float64(stats.SegmentsDelivered - f.delivered)
	lost := stats.SegmentsLost - f.lost
	if now.Sub(f.settledAt) > outageTime {
		lost = min(lost, 1)
	}
	f.found.lost, f.settledAt = f.found.lost+float64(lost), now
	f.delivered, f.lost = stats.SegmentsDelivered, stats.SegmentsLost

	if f.tfrc != nil {
		f.tfrc.observe(now, f.found.packets, f.found.lost, f.conn.RTT())
	}
	f.setState(f.thin, f.radio.Load() == Crowded)
	// Loss in a crowd is not the radio's own. And without SACK most repairs go
	// unseen, so the estimate is left to fade until it can be measured afresh.
	if f.crowded || !f.conn.Terms().SACK && f.protected {
		f.found = Loss{}
	}
	station, link := f.radio.Losses()
	station.add(now, f.found)
	link.add(now, f.found)
	f.found = Loss{}
}
