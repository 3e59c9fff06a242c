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
	a := Ack{Now: units.Instant(0).Add(time.Second), Reverse: 500 * time.Millisecond, Packets: 1, Delivered: mss}
	for range 10 {
		tr.observe(&a)
		a.Now, a.Reverse = a.Now.Add(bunched), a.Reverse-(spacing-bunched)
	}
	assert.InEpsilon(t, float64(mss.Per(spacing)), float64(tr.rate), 0.01)
}
