package tcp

import "pepd/internal/engine/units"

// Stats counts a connection's work.
type Stats struct {
	BytesSent     units.Bytes // first transmissions
	BytesResent   units.Bytes // for being lost, or thought to be
	BytesCopied   units.Bytes // resent ahead of any loss
	BytesReceived units.Bytes

	SegmentsDelivered int64
	SegmentsLost      int64 // as later deliveries showed; it falls again if one turns up
	SegmentsRepaired  int64 // lost, and made good by a copy

	// Gaps counts the times that data came beyond a gap, where there had been none.
	Gaps int64

	// RangesRefused counts early arrivals and SACK blocks beyond packet.MaxRanges.
	RangesRefused int64

	Recoveries    int64
	TailProbes    int64
	ECNReductions int64
	MTUReductions int64
	// Grants counts the Quick-Start grants that the connection asked for and got.
	Grants int64

	// Timeouts counts repeated expiries once. Those that are neither spurious nor
	// genuine were taken for loss without evidence.
	Timeouts, SpuriousTimeouts, GenuineTimeouts int64
	// BytesSaved is what spurious timeouts would otherwise have resent.
	BytesSaved units.Bytes
}

// Add adds t's counts to s.
func (s *Stats) Add(t *Stats) { s.add(t, 1) }

// Subtract takes them away.
func (s *Stats) Subtract(t *Stats) { s.add(t, -1) }

func (s *Stats) add(t *Stats, sign int64) {
	s.BytesSent += units.Bytes(sign) * t.BytesSent
	s.BytesResent += units.Bytes(sign) * t.BytesResent
	s.BytesCopied += units.Bytes(sign) * t.BytesCopied
	s.BytesReceived += units.Bytes(sign) * t.BytesReceived
	s.SegmentsDelivered += sign * t.SegmentsDelivered
	s.SegmentsLost += sign * t.SegmentsLost
	s.SegmentsRepaired += sign * t.SegmentsRepaired
	s.Gaps += sign * t.Gaps
	s.RangesRefused += sign * t.RangesRefused
	s.Recoveries += sign * t.Recoveries
	s.TailProbes += sign * t.TailProbes
	s.Timeouts += sign * t.Timeouts
	s.SpuriousTimeouts += sign * t.SpuriousTimeouts
	s.GenuineTimeouts += sign * t.GenuineTimeouts
	s.BytesSaved += units.Bytes(sign) * t.BytesSaved
	s.ECNReductions += sign * t.ECNReductions
	s.MTUReductions += sign * t.MTUReductions
	s.Grants += sign * t.Grants
}
