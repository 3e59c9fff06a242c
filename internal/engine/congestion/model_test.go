package congestion

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
)

func TestATrainIsNotShortenedByAQueueThatBunchesItsACKs(t *testing.T) {
	const mss, spacing, bunched = units.Bytes(1448), 2 * time.Millisecond, 10 * time.Microsecond
	var tr train
	for i := range time.Duration(10) {
		tr.observe(&Ack{Now: units.Instant(0).Add(time.Second + i*bunched), Reverse: 500*time.Millisecond - i*(spacing-bunched), Packets: 1, Delivered: mss})
	}
	assert.InEpsilon(t, float64(mss.Per(spacing)), float64(tr.rate), 0.01)
}
