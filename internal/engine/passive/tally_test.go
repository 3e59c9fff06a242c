package passive

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

func TestJoinedLoopsAreBusyWhileAnyIs(t *testing.T) {
	var all Tally
	for _, loop := range [][]span{{{0, 2}, {2, 3}, {10, 14}}, {{1, 5}, {11, 12}}, {{20, 21}}} {
		var one Tally
		for _, s := range loop {
			one.addBusy(Inbound, s)
			one.Delivered[Inbound] += units.KiB
		}
		all.Join(&one)
	}
	assert.Equal(t, [2]time.Duration{Inbound: 5 + 4 + 1}, all.Busy)
	assert.Equal(t, 6*units.KiB, all.Delivered[Inbound])
}
