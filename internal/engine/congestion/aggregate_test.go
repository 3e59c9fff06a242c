package congestion

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const sumRTT, sumSegment = 40 * time.Millisecond, 1448

// engaged has sent two segments, and returns their positions. The count wraps between them.
func engaged() (h *Aggregate, start units.Instant, first, second packet.Seq) {
	h, start = &Aggregate{sent: packet.SeqOf(math.MaxUint32 - sumSegment)}, units.Instant(0).Add(time.Second)
	h.Engage(start, sumSegment, 0, sumRTT, 0)
	return h, start, h.add(start, sumSegment), h.add(start, sumSegment)
}

func sumAck(start units.Instant) *Ack {
	return &Ack{Now: start.Add(sumRTT), RTT: sumRTT, Delivered: sumSegment, Packets: 1}
}

func TestAPauseEndsTheSharedWindowButAStallDoesNot(t *testing.T) {
	for _, stalled := range []bool{false, true} {
		h, start, first, last := engaged()
		if stalled {
			last = first
		}
		h.onAck(sumAck(start), last, sumRTT)
		h.add(start.Add(time.Second), sumSegment)
		assert.Equal(t, stalled, h.Engaged())
	}
}

func TestAFarHostIsNotCreditedWithMoreThanWasSent(t *testing.T) {
	h, start, first, last := engaged()
	h.onAck(sumAck(start), first, sumRTT)
	h.delay.rate, h.delay.mean = 20*units.Mbit, meanRate{units.MiB, time.Second}
	h.onAck(sumAck(start), last, 10*sumRTT)
	assert.Equal(t, h.sent, h.passed)
}

func TestAnotherLinksPositionMakesNoRoom(t *testing.T) {
	h, start, _, last := engaged()
	h.onAck(sumAck(start), last.Add(units.MiB), sumRTT)
	assert.EqualValues(t, 2*sumSegment, h.sent.Sub(h.passed))
}
