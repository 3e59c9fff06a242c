package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

func TestWhatIsQueuedBehindADeliveryIsAwaitedForTwoGapsButNotForTwoStalls(t *testing.T) {
	const rtt = 50 * time.Millisecond
	sentAt := units.Instant(0).Add(time.Second)
	for gap, wait := range map[time.Duration]time.Duration{400 * time.Millisecond: 800 * time.Millisecond, 10 * time.Second: time.Second} {
		var o Order
		o.Arrived(sentAt.Add(rtt), rtt)
		o.Arrived(sentAt.Add(rtt+gap), rtt+gap)
		o.leftAt = sentAt
		assert.Equal(t, rtt+gap+wait, o.queuedRTT(sentAt, sentAt.Add(rtt+gap)))
		assert.Zero(t, o.queuedRTT(sentAt-1, sentAt.Add(rtt+gap)), "it has been overtaken")
		assert.Equal(t, rtt+2*gap+wait, o.queuedRTT(sentAt, sentAt.Add(rtt+2*gap)), "a retransmission from ahead of it has arrived")
		o.leftAt = sentAt + 1
		assert.Equal(t, rtt+gap+wait, o.queuedRTT(sentAt, sentAt.Add(rtt+3*gap)), "one from behind it is no reason to wait")
	}
}

func TestTheNeedlessProbesOfOneRoundTripDoubleThePatienceOnce(t *testing.T) {
	const rtt, waited = 100 * time.Millisecond, 20 * time.Millisecond
	var o Order
	now := units.Instant(0).Add(time.Second)
	o.Arrived(now, rtt)
	for range 8 {
		o.Hasty(now, max(waited, o.Patience()))
	}
	assert.Equal(t, 2*waited, o.Patience())
	o.Hasty(now.Add(rtt), o.Patience())
	assert.Equal(t, 4*waited, o.Patience())
}
