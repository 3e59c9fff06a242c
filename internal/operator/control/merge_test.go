package control

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

func TestLinkHasWhatAnyLoopHasMeasured(t *testing.T) {
	forgetful := Link{Traffic: Traffic{BytesSent: units.GiB, BytesReceived: units.GiB}} // its stations have left
	far := Link{Rate: 50 * units.Mbit, RTT: 30, Inbound: Inbound{Rate: units.Mbit, Queue: 80}}
	near := Link{Rate: 5 * units.Mbit, RTT: 10, Inbound: Inbound{Rate: 9 * units.Mbit, Queue: 2}}
	for _, order := range [][]Link{{forgetful, far, near}, {near, far, forgetful}} {
		var parts []*Status
		for _, l := range order {
			parts = append(parts, &Status{Links: []Link{l}})
		}
		got := Merge(parts).Links[0]
		assert.Equal(t, far.Rate, got.Rate)
		assert.InDelta(t, float64(near.RTT), float64(got.RTT), 0)
		assert.Equal(t, Inbound{Rate: near.Inbound.Rate, Queue: far.Inbound.Queue}, got.Inbound)
	}
}

func TestStationHasItsLowestRoundTrip(t *testing.T) {
	got := mergeStations([]Station{{Rate: units.Mbit, RTT: 60}, {RTT: 1}, {}})
	assert.Equal(t, []Station{{Rate: units.Mbit, RTT: 1}}, got)
}
