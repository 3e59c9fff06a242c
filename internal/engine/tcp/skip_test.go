package tcp_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/tcp/tcptest"
	"pepd/internal/engine/units"
)

func TestNothingIsSkippedThatThePeerMayHave(t *testing.T) {
	for reached, skips := range map[units.Bytes]bool{5000: true, 9000: false} {
		c := tcptest.New(sack, 1)
		c.Write(5000)
		c.Passed(c.Now, 0, c.Seq(reached))
		c.Write(20_000)
		assert.Equal(t, skips, c.Skip(c.Now, 4, &packet.Outgoing{}), "after the other host's packets up to %d", reached)
	}
}
