package tcp_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/tcp/tcptest"
)

// FreeBSD and macOS reset a half-open connection that gets a segment from before its window.
func TestAPeerThatMayBeHalfOpenIsProbedWithinItsWindow(t *testing.T) {
	c, out := tcptest.New(sack, 1), &packet.Outgoing{}
	c.OldByte(out)
	assert.Equal(t, packet.Block{Start: c.Seq(-2), End: c.Seq(-1)}, out.Block(), "with nothing in flight")
	c.Write(100)
	c.Send(c)
	c.OldByte(out)
	assert.Equal(t, packet.Block{Start: c.Seq(0), End: c.Seq(1)}, out.Block())
}
