package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/config"
	"pepd/internal/engine/units"
)

func TestTimedOutDataKeepsItsRoomOnlyAtAHostThatHasTakenSome(t *testing.T) {
	const segment, rtt = 1448, 40 * time.Millisecond
	occupied := func(heard bool) units.Bytes {
		now := units.Instant(0).Add(time.Second)
		p := New(now, config.Delay, Start{MSS: segment, RTT: rtt})
		if heard {
			first := p.Sent(now, segment)
			now = now.Add(rtt)
			p.Adjust(-segment)
			p.Delivered(segment, 1, &first)
			p.Acked(now, rtt, rtt, false)
		}
		stamp := p.Sent(now, segment)
		p.Adjust(-segment)
		p.SetAside(segment, &stamp)
		return p.Occupied()
	}
	assert.EqualValues(t, segment, occupied(true))
	assert.Zero(t, occupied(false))
}
