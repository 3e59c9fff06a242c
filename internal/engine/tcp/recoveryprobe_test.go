package tcp_test

import (
	"testing"

	"pepd/config"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/tcp/tcptest"
)

func TestProbesInARecovery(t *testing.T) {
	radio := options{SACK: true, Congestion: config.Delay}
	const primed = "write 1k; > 0:1k; 100ms < ack 1k; write 6k; > 1k..7k;"
	const resent = primed + "200ms < ack 1k sack 3k:7k; > 1k..3k;"
	tcptest.Run(t, "every retransmission is lost", radio, resent+`
		400ms > 2k:3k; 500ms < ack 1k sack 2k:7k; > 1k:2k; 600ms < ack 7k; 9s is Timeouts 0 TailProbes 1`)
	tcptest.Run(t, "they back off, and the timeout keeps its time", radio, resent+`
		400ms > 2k:3k; 800ms > 2k:3k; 1200ms > 1k..3k; is Timeouts 1 TailProbes 2`)
	tcptest.Run(t, "so it does if they are of the oldest segment", radio, primed+`
		200ms < ack 1k sack 2k:7k; > 1k:2k; 400ms > 1k:2k; 800ms > 1k:2k; 1200ms > 1k:2k; is Timeouts 1 TailProbes 2`)
	tcptest.Run(t, "a stall costs only the probe", radio, primed+`
		200ms < ack 1k sack 3k:6k; > 1k..3k; 400ms > 2k:3k
		550ms < ack 1k sack 3k:7k; 560ms < ack 2k sack 3k:7k; < ack 7k; 570ms < ack 7k sack 2k:3k
		write 4k; > 7k..11k; 670ms < ack 7k sack 8k:11k; > 7k:8k; is BytesResent 4k SegmentsLost 3`)
	tcptest.Run(t, "none beyond a window that has shrunk", radio, resent+"210ms < ack 1k sack 3k:7k win 1000; 1100ms is TailProbes 0")
	tcptest.Run(t, "none if the retransmissions arrive", radio, resent+"300ms < ack 7k; 9s is TailProbes 0 BytesResent 2k")
	tcptest.Run(t, "none for a lone segment", radio, `
		write 1k; > 0:1k; 100ms < ack 1k; write 1k; > 1k:2k; next > 1k:2k; is TailProbes 1
		next > 1k:2k; is Timeouts 1; +2s > 1k:2k; is TailProbes 1`)
	tcptest.Run(t, "none under another controller", sack, resent+"1200ms > 1k:2k; is Timeouts 1 TailProbes 0")
	radio.Configure = func(c *tcp.Config) { c.NoTailProbe = true }
	tcptest.Run(t, "none without tail probes", radio, resent+"1200ms > 1k..3k; is Timeouts 1 TailProbes 0")
}
