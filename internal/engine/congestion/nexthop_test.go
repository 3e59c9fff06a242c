package congestion

import (
	"math"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const hopRTT, hopSegment = 40 * time.Millisecond, 1448

// engagedHop has sent two segments, and returns their positions. The count wraps between them.
func engagedHop() (h *NextHop, start units.Instant, first, second packet.Seq) {
	h, start = &NextHop{sent: packet.SeqOf(math.MaxUint32 - hopSegment)}, units.Instant(0).Add(time.Second)
	h.Engage(start, hopSegment, 0, hopRTT, 0)
	return h, start, h.add(start, hopSegment), h.add(start, hopSegment)
}

func hopAck(start units.Instant) *Ack {
	return &Ack{Now: start.Add(hopRTT), RTT: hopRTT, Delivered: hopSegment, Packets: 1}
}

func TestAPauseEndsTheSharedWindowButAStallDoesNot(t *testing.T) {
	for _, stalled := range []bool{false, true} {
		h, start, first, last := engagedHop()
		if stalled {
			last = first
		}
		h.onAck(hopAck(start), last, hopRTT)
		h.add(start.Add(time.Second), hopSegment)
		assert.Equal(t, stalled, h.Engaged())
	}
}

func TestAFarHostIsNotCreditedWithMoreThanWasSent(t *testing.T) {
	h, start, first, last := engagedHop()
	h.onAck(hopAck(start), first, hopRTT)
	h.delay.rate, h.delay.mean = 20*units.Mbit, meanRate{units.MiB, time.Second}
	h.onAck(hopAck(start), last, 10*hopRTT)
	assert.Equal(t, h.sent, h.passed)
}

func TestAnotherNextHopsPositionMakesNoRoom(t *testing.T) {
	h, start, _, last := engagedHop()
	h.onAck(hopAck(start), last.Add(units.MiB), hopRTT)
	assert.EqualValues(t, 2*hopSegment, h.sent.Sub(h.passed))
}
