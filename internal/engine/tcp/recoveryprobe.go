package tcp

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// RFC 8985 has no probe in a recovery. So a flow whose last retransmissions are all lost waits for a timeout, which is
// many round trips of a short path, and twice that if one came before. That is common under heavy loss, and behind
// a policer whose bucket is empty. So on a radio a silence in a recovery draws probes, which back off.

// repairing reports whether the sender is resending what it knows to be lost.
func (s *sender) repairing() bool { return s.state == recovering || s.state == restarting }

// recoveryProbeTime returns when to probe if nothing is sent or heard from now on, or Never if that is left to the timeout.
// A lone segment always is: many flows that each have one would all send faster into a link that they overload.
func (s *sender) recoveryProbeTime(now units.Instant) units.Instant {
	o := s.board.path.Order()
	if o == nil || s.rtt.smoothed == 0 || s.extraProbes == maxExtraProbes || s.nxt.Sub(s.una) <= s.mtu.size {
		return units.Never
	}
	wait := max(2*s.rtt.smoothed, 2*o.RTT(), minProbeTime) // the flow's own may be a handshake's
	if s.board.sackedCount == 0 {
		wait += ackDelay // the host knows of no gap
	}
	if at := now.Add(wait << s.extraProbes); at < s.rtoAt {
		return at
	}
	return units.Never
}

// probeRecovery fills out with the segment that left last, and reports whether it could. If an ACK for an earlier one were
// taken for the probe's, all that has left since would seem lost. It is a spare copy: it proves no loss, and the timeout keeps its time.
func (s *sender) probeRecovery(now units.Instant, out *packet.Outgoing) bool {
	b, last := &s.board, -1
	for i := range b.records.Len() {
		if r := b.records.At(i); r.fate == inFlight && (last < 0 || r.order.after(b.records.At(last).order)) {
			last = i
		}
	}
	if last < 0 || !s.repairing() || !s.fitsAgain(b.records.At(last).Block) {
		return false
	}
	s.conn.stats.TailProbes++
	s.extraProbes++
	s.noteCopy(b.records.At(last).End)
	rtoAt, early := s.rtoAt, s.early
	s.resendLast(now, last, out)
	s.rtoAt, s.early = rtoAt, early
	s.armProbe(now)
	return true
}
