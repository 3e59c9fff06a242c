package tcp

import (
	"math"

	"pepd/internal/engine/congestion"
	"pepd/internal/engine/held"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// sender is the sending half of a Conn. This file chooses what to send;
// ack.go reads the answers, and timers.go acts when there are none.
type sender struct {
	conn  *Conn
	out   *held.Stream
	board scoreboard
	rtt   rttEstimator
	mtu   pathMTU

	oneWay *congestion.OneWay // nil until the flow has been in bulk

	maxWindow units.Bytes
	una, nxt  packet.Seq
	edge      packet.Seq // SND.UNA + SND.WND
	updatedBy packet.Seq // SND.WL1
	window    uint16     // as last advertised
	shift     uint8

	state             lossState
	interrupted       lossState // by the timeout in hand
	sackSeen, sendCWR bool
	excused           uint8 // duplicate ACKs that our own repeats will draw
	dupAcks           int
	timeoutHandler    TimeoutHandler
	answer            Answer

	expiredAt  mark         // SND.NXT at the last timeout
	stragglers mark         // the end of what was in flight at a Move
	recover    mark         // the end of the recovery in hand (RFC 6582 §3.2)
	reduced    mark         // no new signal to the controller until then
	restarted  mark         // recover, for as long as SND.UNA rests there after a timeout
	copiedTo   mark         // the end of the last copy, while D-SACKs for it may come
	skipped    packet.Block // see Skip
	passed     units.Bytes  // how far into the stream the peer may have data that we did not send

	straggledAt units.Instant // when SND.UNA last advanced among the stragglers

	timers
	forceCount     uint8 // of forceNew, if more than one
	force          forcedSend
	paused, closed bool
	narrow         bool // the peer's window has been below a segment since before the persist timer last expired

	nagle, noLimitedTransmit, noTailProbe bool
	thin                                  ThinRecovery
}

type lossState uint8

const (
	open       lossState = iota
	recovering           // from loss found by ACKs
	timedOut             // and there is no verdict yet
	restarting           // from a timeout
)

// A forcedSend is a segment that leaves whatever the Path says.
type forcedSend uint8

const (
	forceNothing forcedSend = iota
	forceLost
	forceNew
	forceNewByte
	forceTail
	forceOvertakenProbe
	forceRecoveryProbe
	forceByte
	forceWindowProbe
)

func (s *sender) init(now units.Instant, cfg *Config, c *Conn) {
	first, window := cfg.Out.Start(), units.Bytes(cfg.Peer.Window)
	*s = sender{
		conn: c, out: cfg.Out, timeoutHandler: cfg.TimeoutHandler,
		board: scoreboard{path: cfg.Path, stats: &c.stats, lostFrom: first, rack: rack{fack: first, scanned: first}},
		rtt:   rttEstimator{minRTO: cfg.MinRTO, limit: rtoLimit{on: cfg.CheapTimeouts}},
		mtu:   newPathMTU(c.terms.dataSize(cfg.MSS), c.terms.dataSize(cfg.SafeMSS)),
		una:   first, nxt: first,
		edge: first.Add(window), maxWindow: window, updatedBy: cfg.Peer.Seq,
		timers: stoppedTimers, nagle: cfg.Nagle, noLimitedTransmit: cfg.NoLimitedTransmit, noTailProbe: cfg.NoTailProbe,
	}
	if cfg.CountPackets {
		s.board.unit = s.mtu.size
	}
	if c.terms.Scaling {
		s.shift = cfg.Peer.WindowScale
	}
	if cfg.RTT > 0 {
		s.rtt.sample(now, cfg.RTT, 0)
	} else {
		// The handshake outlasted its timer, so the path may be that slow (RFC 6298 §5.7).
		s.rtt.guess = initialRTO
	}
}

func (s *sender) close() {
	s.board.clear()
	s.closed, s.force, s.timers = true, forceNothing, stoppedTimers
}

// ackSeq is the sequence number for a segment without data. It keeps within a
// window that has shrunk, or the peer would not accept the ACK.
func (s *sender) ackSeq() packet.Seq {
	if s.nxt == s.out.Limit() && s.out.Finished() && !s.out.End().After(s.edge) {
		return s.nxt
	}
	return s.nxt.Min(s.edge).Max(s.una)
}

// fits returns how much of b the peer's window admits. A FIN takes no room.
func (s *sender) fits(b packet.Block) units.Bytes {
	if s.out.End().After(s.edge) {
		b.End = b.End.Min(s.edge)
	}
	return max(0, b.Len())
}

// fitsAgain reports whether the window admits b, which has been sent before. A scaled window may
// seem to retract by less than its unit, and the peer then takes b all the same (RFC 7323 §2.4).
func (s *sender) fitsAgain(b packet.Block) bool {
	over := b.Len() - s.fits(b)
	return over == 0 || b.End.Sub(s.edge) < units.Bytes(1)<<s.shift && s.timeouts <= 1
}

// fresh returns how much new data may go. A short segment may not if more is
// waiting behind it (RFC 9293 §3.8.6.2.1).
func (s *sender) fresh() units.Bytes {
	if s.noLimitedTransmit && s.state == open && s.board.sackedCount > 0 || s.goingBack() {
		return 0
	}
	waiting := packet.Block{Start: s.nxt, End: s.out.Limit()}
	n := s.fits(waiting)
	if n < waiting.Len() && (n >= s.mtu.size || s.expectsWider(n)) || s.coalescing() {
		n -= n % s.mtu.size
	}
	return n
}

// expectsWider reports whether room for n, which is less than a segment, is worth waiting to grow. A peer that has
// let one such wait run out has less buffer than it once had, and each further wait would cost as much.
func (s *sender) expectsWider(n units.Bytes) bool {
	return n < s.maxWindow/2 && (!s.narrow || !s.board.empty())
}

// coalescing reports whether short segments must wait to be filled. Besides Nagle's
// reason, each takes a record, and their number must stay in proportion to the bytes.
func (s *sender) coalescing() bool {
	const maxShortSegments = 256 // well above what an interactive stream has in flight
	crowd := s.board.records.Len() > maxShortSegments+int(s.nxt.Sub(s.una)/s.mtu.size)*max(2, int(s.thin.Pieces)+1)
	return (crowd || s.nagle && !s.board.empty()) && !s.out.Finished()
}

func (s *sender) sendable() units.Bytes {
	if s.paused {
		return 0
	}
	return s.ready()
}

func (s *sender) ready() units.Bytes {
	switch {
	case s.closed || s.state == timedOut:
		return 0
	case s.board.lostBytes == 0:
		return s.fresh()
	}
	if !s.fitsAgain(s.board.records.At(s.board.firstLost()).Block) {
		return 0
	}
	return s.board.lostBytes + s.fresh()
}

func (s *sender) data(now units.Instant, limit units.Bytes, out *packet.Outgoing) {
	if s.sendCWR || s.conn.Urgent() {
		// Segmentation offload would copy these marks to every segment.
		limit = s.mtu.size
	}
	limit = max(limit-limit%s.mtu.size, s.mtu.size)
	if s.board.lostBytes > 0 {
		s.resend(now, s.board.firstLost(), limit, out)
		return
	}
	s.sendNew(now, s.fresh(), limit, out)
	s.armProbe(now)
}

// forced fills out with the segment that a timer or a new loss has called for.
func (s *sender) forced(now units.Instant, out *packet.Outgoing) bool {
	what := s.force
	s.force = forceNothing
	fresh := s.fits(packet.Block{Start: s.nxt, End: s.out.Limit()})
	switch {
	case what == forceLost && s.board.lostBytes > 0:
		s.resend(now, s.board.firstLost(), s.mtu.size, out)
	case what == forceNew && fresh > 0:
		s.sendNew(now, fresh, s.mtu.size, out)
		if s.forceCount = max(1, s.forceCount) - 1; s.forceCount > 0 && s.fresh() > 0 {
			s.force = forceNew
		}
	case what == forceNewByte && fresh > 0:
		s.sendNew(now, 1, s.mtu.size, out)
	case what == forceByte && !s.board.empty():
		s.oldestByte(out)
	case what == forceTail && !s.board.empty():
		s.resendLast(now, s.board.records.Len()-1, out)
	case what == forceOvertakenProbe && s.state != timedOut, what == forceRecoveryProbe && s.repairing():
		return s.probeLastSent(now, what == forceOvertakenProbe, out)
	case what == forceWindowProbe:
		// An old sequence number draws an ACK and puts no byte at risk. Some peers answer only a segment with data.
		if s.conn.header(s.una.Add(-1), out); s.silentSince < now {
			s.addOldByte(out)
		}
	default:
		return false
	}
	return true
}

// sendNew sends the next n of the sequence space, or limit if that is less. A
// FIN goes along with the last of the data.
func (s *sender) sendNew(now units.Instant, n, limit units.Bytes, out *packet.Outgoing) {
	size := s.mtu.size
	if pieces := units.Bytes(s.thin.Pieces); pieces > 1 {
		size = (size + pieces - 1) / pieces
	}
	if s.board.unit > 0 || s.sendCWR || s.conn.Urgent() {
		limit = limit / s.mtu.size * size // the limit is on segments
	}
	b := packet.Block{Start: s.nxt, End: s.nxt.Add(n)}
	if dataEnd := b.End.Min(s.out.End()); dataEnd.Sub(b.Start) > limit {
		b.End = b.Start.Add(limit)
	}
	s.conn.expectAnswer(now)
	s.fill(b, out)
	out.SegmentSize = size
	if s.conn.terms.ECN && out.Len > 0 {
		out.ECN = packet.ECT0 // RFC 3168 §6.1.2; never on a retransmission, §6.1.5
		if s.sendCWR {
			out.Flags, s.sendCWR = out.Flags|packet.CWR, false
		}
	}
	s.track(now, b, size)
}

// track records the first transmission of b, in segments of the given size.
func (s *sender) track(now units.Instant, b packet.Block, size units.Bytes) {
	dataEnd := b.End.Min(s.out.End())
	data, weight := dataEnd.Sub(b.Start), b.Len()
	if s.board.unit > 0 {
		weight = s.board.unit * (units.Bytes(segments(data, size)) + b.End.Sub(dataEnd))
	}
	stamp := s.board.path.Sent(now, weight)
	for _, end := range [...]packet.Seq{dataEnd, b.End} {
		if s.nxt.Before(end) {
			s.board.add(packet.Block{Start: s.nxt, End: end}, size, &stamp)
			s.nxt = end
		}
	}
	s.conn.stats.BytesSent += data
	s.conn.clock.unused = false // what is relayed has had no header from us
	s.startTimer(now)
}

// resend sends record i again, with as many lost neighbours as fit in limit.
func (s *sender) resend(now units.Instant, i int, limit units.Bytes, out *packet.Outgoing) {
	r := s.board.records.At(i)
	b := r.Block
	if !r.counted && (r.fate == inFlight || !r.missed && r.Start == s.una) {
		s.board.path.Probed(&r.stamp)
	}
	for {
		r.repeatTS, r.stepped = s.conn.clock.read(), s.conn.clock.unused && s.conn.terms.Timestamps
		s.board.retransmit(now, r)
		r.onTrial = s.state == timedOut
		b.End = r.End
		if i++; i == s.board.records.Len() {
			break
		}
		r = s.board.records.At(i)
		if r.fate != lost || r.End.Min(s.out.End()).Sub(b.Start) > limit || !s.fitsAgain(r.Block) {
			break
		}
	}
	if s.force == forceLost {
		s.force = forceNothing
	}
	if s.state == timedOut {
		s.board.tail().repeated()
	} else if b.Start == s.una {
		s.rtoAt = units.Never // the timer runs from this transmission
	}
	if s.timeoutHandler != nil {
		s.timeoutHandler.Resent(b)
	}
	s.fill(b, out)
	s.startTimer(now)
	s.conn.stats.BytesResent += out.Len
}

// resendLast sends record i again, as a probe. A FIN goes with the data before it,
// since not every receiver would SACK it alone.
func (s *sender) resendLast(now units.Instant, i int, out *packet.Outgoing) {
	b := &s.board
	if i > 0 && b.records.At(i).Start == s.out.End() && b.records.At(i-1).fate != sacked {
		b.set(b.tail(), lost)
		i--
	}
	s.resend(now, i, s.mtu.size, out)
}

// fill builds the segment for b.
func (s *sender) fill(b packet.Block, out *packet.Outgoing) {
	s.conn.header(b.Start, out)
	s.load(b, out)
}

// oldestByte fills out with a probe that only a peer which lacks that byte takes as data.
func (s *sender) oldestByte(out *packet.Outgoing) {
	s.fill(packet.Block{Start: s.una, End: s.una.Add(1)}, out)
	s.conn.stats.BytesResent += out.Len
	s.noteCopy(s.una.Add(1))
	s.board.tail().repeated() // its ACK comes after the whole flight's
}

// load puts b's data in out, with the flags that go with it.
func (s *sender) load(b packet.Block, out *packet.Outgoing) {
	if s.skipped.Has(b.Start) || b.Has(s.skipped.Start) {
		s.skipped = packet.Block{}
	}
	out.Seq, out.Len, out.Resent = b.Start, b.End.Min(s.out.End()).Sub(b.Start), b.Start.Before(s.nxt)
	out.Data = s.out.AppendData(out.Data[:0], b.Start, out.Len)
	if b.End.After(s.out.End()) {
		out.Flags |= packet.FIN
	}
	if out.Len > 0 && !b.End.Before(s.out.End()) {
		out.Flags |= packet.PSH
	}
	if ahead := s.out.Urgent().Sub(b.Start); ahead > 0 && ahead <= math.MaxUint16 {
		out.Flags, out.Urgent = out.Flags|packet.URG, uint16(ahead)
	}
}

// flight returns FlightSize (RFC 5681 §2), as the controller counts it.
func (s *sender) flight() units.Bytes {
	return max(s.nxt.Sub(s.una), s.board.unit*units.Bytes(s.board.records.Len()))
}

// signal tells the controller of congestion, once per window of data. A timeout
// is always news.
func (s *sender) signal(now units.Instant, why congestion.Signal) bool {
	if s.reduced.set && why != congestion.Timeout {
		return false
	}
	s.board.path.Controller().OnSignal(now, why, s.flight())
	s.reduced, s.sendCWR = mark{s.nxt, true}, s.conn.terms.ECN
	return true
}
