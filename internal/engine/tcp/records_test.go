package tcp

import (
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pepd/config"
	"pepd/internal/engine/congestion"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// One scoreboard keeps bursts together where it can, and the other is made to separate them at once.
func TestBurstsCountAsTheirSegmentsWould(t *testing.T) {
	const mss = 1000
	for seed := range uint64(40) {
		random, first := rand.New(rand.NewPCG(seed, 0)), packet.SeqOf(math.MaxUint32-100_000)
		var boards [2]scoreboard
		for i := range boards {
			boards[i] = scoreboard{
				path: congestion.New(0, config.Delay, congestion.Start{MSS: mss}), stats: &Stats{},
				unit: units.Bytes(seed % 2 * mss), lostFrom: first, rack: rack{fack: first, scanned: first},
			}
		}
		una, nxt, together := first, first, 0
		for now := units.Instant(0); now < units.Instant(time.Second); now = now.Add(2 * time.Millisecond) {
			within := func() packet.Seq { return una.Add(units.Bytes(random.Int64N(int64(nxt.Sub(una)) + 1))) }
			sent := packet.Block{Start: nxt, End: nxt.Add(1 + units.Bytes(random.IntN(10*mss)))}
			ack, sacked := una, packet.Block{Start: within(), End: within()}
			if random.IntN(3) == 0 {
				ack = within()
			}
			sacks := random.IntN(20) == 0 && sacked.Len() > 0 && sacked.Start.After(ack)
			for i := range boards {
				b := &boards[i]
				b.got, b.rack.priorFack = delivery{}, b.rack.fack
				if b.acknowledge(now, ack, time.Millisecond); sacks {
					b.sack(now, sacked, time.Millisecond)
				}
				b.rack.detect(now, b, 0)
				b.path.Acked(now, b.got.rtt, time.Millisecond, false)
				stamp := b.path.Sent(now, max(sent.Len(), b.unit*units.Bytes(segments(sent.Len(), mss))))
				b.add(sent, mss, &stamp)
			}
			una, nxt = ack, sent.End
			boards[1].records.separated()
			together += boards[0].records.inBursts
			a, b := boards[0], boards[1]
			require.Equal(t, b.records.Len(), a.records.Len(), "seed %d", seed)
			a.records, b.records = records{}, records{}
			require.Equal(t, b, a, "seed %d", seed)
		}
		require.Positive(t, together)
		for i := range boards[1].records.Len() {
			require.Equal(t, boards[1].records.At(i), boards[0].records.At(i), "seed %d", seed)
		}
	}
}
