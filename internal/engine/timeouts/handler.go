// Package timeouts tells a spurious retransmission timeout from a loss, and answers it.
// Each detector has a file of its own.
package timeouts

import (
	"time"

	"pepd/config"
	"pepd/internal/engine/congestion"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/units"
)

// maxInconclusive is how many expiries after fruitless answers a detector gets to reach its verdict.
const maxInconclusive = 2

// maxFlight is more than a flow has outstanding. What seems further ahead is from before a wrap.
const maxFlight = 256 * units.MiB

// A Radio is the station that a connection goes by.
type Radio interface {
	// Expired reports a timeout. It returns whether the whole station has fallen
	// silent, and if this flow is the one to probe it, how soon again.
	Expired(now units.Instant) (silent bool, probeIn time.Duration)
}

// A detector follows one timeout to its verdict.
type detector interface {
	// expire chooses what to send, at the first expiry and at each repeat.
	expire(t tcp.Timeout, first bool)
	answer(t tcp.Timeout, a *tcp.Answer) detection
}

// A detection is a detector's finding on one ACK.
type detection struct {
	verdict verdict
	// window is the segments to restart with, unless the timeout was spurious.
	// At 0 it is left to slow start.
	window units.Bytes
}

type verdict uint8

const (
	pending verdict = iota
	spurious
	genuine
	undecided // taken for loss without evidence
)

// A Handler is a connection's tcp.TimeoutHandler. It runs the policy's
// detector on each timeout, and makes the policy's response to the verdict.
type Handler struct {
	cfg   config.Timeouts
	radio Radio // nil on a wire

	detector detector // nil unless a verdict is pending
	dsack    *dsack   // nil unless one may yet be overturned
	// dsackSeen says that the peer reports duplicates, and dsackOff that the
	// network makes some of its own.
	dsackSeen, dsackOff bool

	furthest packet.Block // of the retransmissions so far
	*episode              // the last; nil until there has been one
}

// An episode is a timeout and its repeats.
type episode struct {
	// As they were at the timeout.
	flight               packet.Block
	size, cwnd, ssthresh units.Bytes
	resent               units.Bytes
	inRecovery           bool

	// Whether ACKs have come since the last expiry, and whether they went beyond reported.
	answered, progressed bool
	reported             packet.Seq
	inconclusive         int // expiries that followed answers without progress
}

// New returns a handler. A connection that crosses no radio has nil for it.
func New(cfg config.Timeouts, radio Radio) *Handler { return &Handler{cfg: cfg, radio: radio} }

// Probes reports whether the flow's timeouts cost a byte rather than a segment.
func (h *Handler) Probes() bool {
	_, gaveUp := h.detector.(conventional)
	return h.cfg.Detection == config.DetectAuto && !gaveUp
}

// Moved drops any timeout in hand, as the connection is on another path.
func (h *Handler) Moved() { h.detector, h.dsack = nil, nil }

// Expired implements tcp.TimeoutHandler.
func (h *Handler) Expired(now units.Instant, t tcp.Timeout) {
	var silent bool
	var probeIn time.Duration
	if h.radio != nil {
		silent, probeIn = h.radio.Expired(now)
	}
	first := h.detector == nil
	if first {
		h.open(now, t, silent)
	} else if h.answered && !h.progressed {
		// The peer is there, but does not say what the detector is waiting for.
		if h.inconclusive++; h.inconclusive >= maxInconclusive {
			h.detector = conventional{}
		}
	}
	h.detector.expire(t, first)
	if !first && t.SuspectBlackHole(now, h.radio != nil) {
		h.detector = conventional{} // the segments that the detector knew have been cut anew
		h.detector.expire(t, first)
	}
	h.answered, h.progressed = false, false
	if probeIn > 0 && h.Probes() {
		t.RetryWithin(now, probeIn)
	}
}

func (h *Handler) open(now units.Instant, t tcp.Timeout, silent bool) {
	h.episode = &episode{flight: t.Flight(), size: t.FlightSize(), resent: t.Stats().BytesResent}
	h.cwnd, h.ssthresh = t.Windows()
	h.reported = h.flight.Start
	h.inRecovery = t.InFastRecovery() || t.InRestart()
	h.detector, h.dsack = h.choose(t, silent), nil
	if _, ok := h.detector.(*dclor); !ok {
		t.Collapse(now)
	}
}

// choose returns the policy's detector, or the nearest that the peer and the
// state of the connection allow.
func (h *Handler) choose(t tcp.Timeout, silent bool) detector {
	terms := t.Terms()
	switch d := h.cfg.Detection; {
	case d == config.DetectAuto:
		// Where the radio is working, or later segments got through, the head is
		// almost certainly lost, and a probe would only cost a round trip.
		return &byteProbe{whole: !silent || t.SignsOfLoss()}
	case d == config.DetectEifel && terms.Timestamps && !t.InRestart(): // RFC 3522 §3.2
		return &eifel{dsackSeen: &h.dsackSeen}
	case d == config.DetectDCLOR && terms.SACK && (t.SACKSeen() || !h.cfg.DCLORGuard):
		return &dclor{}
	case d == config.DetectNone, d == config.DetectDSACK, d == config.DetectEifel, t.InRestart():
		return conventional{}
	case d == config.DetectFRTO || !terms.SACK:
		return &frto{}
	case t.InFastRecovery():
		return conventional{} // RFC 5682 §3.1, step 1
	}
	return &frto{sack: true}
}

// Resent implements tcp.TimeoutHandler.
func (h *Handler) Resent(b packet.Block) {
	if h.detector != nil && h.dsack == nil && h.cfg.Detection == config.DetectDSACK && !h.dsackOff {
		h.dsack = &dsack{flight: h.flight, earlier: h.flight.Start}
		if h.furthest.Len() > 0 && h.flight.Has(h.furthest.End.Add(-1)) {
			h.dsack.earlier = h.furthest.End
		}
	}
	if ahead := h.furthest.End.Sub(b.End); h.furthest.Len() == 0 || ahead < 0 || ahead > maxFlight {
		h.furthest = b
	}
	if h.dsack != nil {
		h.dsack.resent(b)
	}
}

// Answered implements tcp.TimeoutHandler.
func (h *Handler) Answered(now units.Instant, t tcp.Timeout, a *tcp.Answer) {
	if h.detector != nil {
		h.answered = true
		if highest := highestReported(a); highest.After(h.reported) && !highest.After(t.Flight().End) {
			h.reported, h.progressed = highest, true
		}
		r := h.detector.answer(t, a)
		if r.verdict == pending && t.Flight().Len() == 0 {
			r.verdict = undecided
		}
		if r.verdict != pending {
			h.close(now, t, a, r)
		}
	}
	if h.dsack != nil {
		h.review(t, a)
	}
	h.dsackSeen = h.dsackSeen || a.Needless.Len() > 0
}

func (h *Handler) close(now units.Instant, t tcp.Timeout, a *tcp.Answer, r detection) {
	_, decorrelated := h.detector.(*dclor)
	h.detector = nil
	stats := t.Stats()
	if r.verdict == spurious {
		t.Resume()
		stats.SpuriousTimeouts++
		stats.BytesSaved += max(0, h.flight.Len()-(stats.BytesResent-h.resent))
	} else {
		t.Recover(now)
	}
	if r.verdict == genuine {
		stats.GenuineTimeouts++
	}

	_, ssthresh := t.Windows()
	window := r.window*t.MSS() + t.OthersInFlight()
	switch {
	case decorrelated && r.verdict == genuine:
		t.SetWindows(window, h.size/2, false)
	case decorrelated:
		t.SetWindows(window, ssthresh, false)
	case r.verdict == spurious:
		h.respond(t, a)
	case r.window > 0 && (!t.Modelled() || !h.Probes() || h.inRecovery && !t.Terms().SACK):
		// Under the defaults the window stays: the rate is known, and a timeout on a radio says little of it. But in a
		// recovery much has arrived, and without SACK only slow start lets the ACKs say so before it is all sent again.
		t.SetWindows(window, ssthresh, true)
	}
}

// review lets D-SACKs overturn a timeout that has been recovered from already.
func (h *Handler) review(t tcp.Timeout, a *tcp.Answer) {
	switch h.dsack.answer(a) {
	case pending:
		return
	case spurious:
		t.Stats().SpuriousTimeouts++
		h.respond(t, a)
	case genuine, undecided:
	}
	h.dsackOff, h.dsack = h.dsack.duplicated, nil
}

// respond sets the window after a spurious timeout. The first three responses are
// from Sarolahti's dissertation, section 5.2. None gives back more than the
// timeout took, so a receiver gains nothing by staging one.
func (h *Handler) respond(t tcp.Timeout, a *tcp.Answer) {
	mss, flight := t.MSS(), t.FlightSize()
	_, halved := t.Windows()
	response := h.cfg.Response
	if t.Modelled() {
		halved = h.cwnd / 2
	}
	if h.inRecovery && !t.Modelled() || a.Flags.Any(packet.ECE) {
		// There was congestion all the same (RFC 5682 §6, RFC 4015 §3.1). A model does not take loss for that.
		response = config.RespondHalve
	}
	switch response {
	case config.RespondHalve:
		t.SetWindows(halved, halved, true)
	case config.RespondRestart:
		t.SetWindows(mss+t.OthersInFlight(), max(halved, h.ssthresh), true)
	case config.RespondRevert:
		if !t.Modelled() {
			t.SetWindows(min(h.cwnd, flight+3*mss), h.ssthresh, false)
		}
	case config.RespondRFC4015:
		t.SetWindows(min(t.OthersInFlight()+flight+min(a.Delivered, congestion.UsualInitialWindow*mss), h.cwnd+mss), max(h.size, h.ssthresh), false)
		t.AdaptTimer()
	}
}

// conventional takes every timeout for loss. It decides at the first sign of life,
// which is when a sender with a window of one would go on anyway.
type conventional struct{}

func (conventional) expire(t tcp.Timeout, _ bool) { t.ResendHead() }

func (conventional) answer(_ tcp.Timeout, a *tcp.Answer) detection {
	if a.Ack == a.Before {
		return detection{}
	}
	return detection{verdict: undecided, window: 2}
}
