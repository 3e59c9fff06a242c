package sim

import (
	"pepd/config"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/timeouts"
	"pepd/internal/engine/units"
)

// An undoer answers a host's timeouts as Linux does: timestamps or F-RTO tell a spurious one, and the whole window is given
// back. A host that took every stall for a loss would be a weaker peer than any that users have.
type undoer struct {
	*timeouts.Handler
	// These are as the last timeout found them, and timeout is its number.
	cwnd, ssthresh units.Bytes
	recovering     bool
	timeout        int64
}

func newUndoer(agreed packet.Options) *undoer {
	cfg := config.Timeouts{Detection: config.DetectSACKFRTO, Response: config.RespondRevert}
	if agreed.Has(packet.OptTimestamps) {
		cfg.Detection = config.DetectEifel
	}
	return &undoer{Handler: timeouts.New(cfg, nil)}
}

// Expired implements tcp.TimeoutHandler.
func (u *undoer) Expired(now units.Instant, t tcp.Timeout) {
	if n := t.Stats().Timeouts; n != u.timeout {
		u.cwnd, u.ssthresh = t.Windows()
		u.timeout, u.recovering = n, t.InFastRecovery()
	}
	u.Handler.Expired(now, t)
}

// Answered implements tcp.TimeoutHandler.
func (u *undoer) Answered(now units.Instant, t tcp.Timeout, a *tcp.Answer) {
	spurious := t.Stats().SpuriousTimeouts
	if u.Handler.Answered(now, t, a); t.Stats().SpuriousTimeouts > spurious && !u.recovering {
		t.SetWindows(u.cwnd, u.ssthresh, false)
	}
}
