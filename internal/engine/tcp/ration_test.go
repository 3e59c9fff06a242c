package tcp

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"

	"pepd/internal/engine/held"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// Or else a window could stay closed with nobody to open it.
func TestARationThatHoldsAWindowBackAsksForMore(t *testing.T) {
	random, asked := rand.New(rand.NewPCG(1, 0)), 0
	for range 10_000 {
		var ack packet.Seq
		shift := uint8(random.IntN(15))
		near := func() units.Bytes { return units.Bytes(random.IntN(3<<shift + 3000)) }
		c := &Conn{rx: receiver{in: held.NewStream(nil, ack), mss: 1000, shift: shift, buffer: near(), limit: near(), offered: ack.Add(near())}}
		r, free := &c.rx, c.rx.possibleEdge()
		c.Ration(true)
		require.Equal(t, r.offered, r.possibleEdge().Max(r.offered))
		if n := c.Wanted(); n != 0 {
			require.Positive(t, n)
			c.Extend(n)
			asked++
		}
		require.Equal(t, free, r.possibleEdge(), "%+v", *r)
		require.Zero(t, c.Wanted())
	}
	require.Greater(t, asked, 1000)
}
