package emu

import (
	"time"

	"pepd/internal/engine/units"
)

// Config describes one direction of a link. The zero value is a perfect wire.
type Config struct {
	// Rate counts IP bytes. Zero means no limit.
	Rate units.Rate
	// Delay is the one-way propagation time.
	Delay time.Duration
	// Jitter adds up to this much delay, drawn uniformly. It keeps order, as
	// the link-layer retransmission that causes it on a radio does.
	Jitter time.Duration
	// Distances are added to the delay of TCP flows, one to each in turn, as if their hosts were that much further.
	Distances []time.Duration

	// Capacity, if set, takes the place of Rate. Delays are added to Delay, and keep order.
	Capacity Capacity
	Delays   Delays
	// Offset is how far into those two the link starts.
	Offset time.Duration
	// WiFi takes the place of Rate, of QueueBytes and of MarkAbove.
	WiFi WiFi
	// Policer follows the transmitter, unless its Rate is zero.
	Policer Policer
	// Shaper makes Rate that of a token bucket, unless its Burst is zero.
	Shaper Shaper
	// SQM puts FQ-CoDel before the transmitter, in place of QueueBytes and MarkAbove.
	SQM bool

	// QueuePackets and QueueBytes bound a tail-drop queue that includes the
	// packet being transmitted. Zero means no bound.
	QueuePackets int
	QueueBytes   units.Bytes
	// MarkAbove sets CE on an ECN-capable packet that finds more than this
	// many packets in the queue. Zero turns marking off.
	MarkAbove int
	// MTU is the largest packet carried. Larger ones vanish without an ICMP
	// error, as in a path MTU black hole. Zero means no limit.
	MTU int

	// Loss is the chance that a packet is lost, independently of all others.
	// A lost packet has still used its airtime.
	Loss float64
	// Burst loses runs of packets, on top of Loss.
	Burst Burst
	// Reorder is the chance that a packet arrives ReorderDelay late, so that
	// those behind it may overtake.
	Reorder      float64
	ReorderDelay time.Duration
	// Duplicate is the chance that a packet arrives twice.
	Duplicate float64

	// Schedule lists changes to the link, in any order.
	Schedule []Event

	// Departed, if set, is told of each packet that leaves the queue, and how long it was there.
	Departed func(size units.Bytes, waited time.Duration)
}

// MeanRate returns about what the link carries, or 0 if it has no limit.
func (c Config) MeanRate() units.Rate {
	switch {
	case c.WiFi != NoWiFi:
		return WiFiRate
	case c.Capacity != nil:
		return c.Capacity.Mean()
	}
	return c.Rate
}

// A Policer is a token bucket that drops what exceeds it, and never queues.
type Policer struct {
	Rate  units.Rate
	Burst units.Bytes
}

// A Shaper saves up idle time for as much as Burst, which then leaves at Peak. The rest waits in the queue.
type Shaper struct {
	Burst units.Bytes
	Peak  units.Rate // zero means no limit
}

// Burst is a Gilbert-Elliott model whose bad state loses every packet and
// whose good state loses none. It steps once per packet, not with time.
type Burst struct {
	// Loss is the long-run share of packets lost.
	Loss float64
	// Length is the mean number of packets lost in a row, at least 1.
	Length float64
}

// transitions returns the chances of entering and of leaving the bad state.
func (b Burst) transitions() (enter, leave float64) {
	if b.Loss >= 1 {
		return 1, 0
	}
	leave = 1 / max(b.Length, 1)
	return leave * b.Loss / (1 - b.Loss), leave
}

// A Kind says what an Event does.
type Kind int

// The kinds of Event. The first four do what the Link method of their name does.
const (
	Stall Kind = iota + 1
	Outage
	SetRate
	SetDelay
	Rewind // the traces and the Wi-Fi rate start again
)

// An Event changes a link at a given time.
type Event struct {
	// At is on the clock that the Link's caller uses.
	At   units.Instant
	Kind Kind
	// For is the length of a Stall or an Outage.
	For time.Duration
	// Rate is the new rate for SetRate.
	Rate units.Rate
	// Delay is the new one-way delay for SetDelay.
	Delay time.Duration
}

// Stats counts what a Link did with the packets offered to it.
type Stats struct {
	PacketsOffered   int64
	BytesOffered     units.Bytes
	PacketsDelivered int64
	BytesDelivered   units.Bytes

	QueueDrops   int64
	RandomLosses int64 // by Loss and by Burst
	OutageDrops  int64
	MTUDrops     int64
	PolicerDrops int64

	Marked     int64
	Reordered  int64
	Duplicated int64
}
