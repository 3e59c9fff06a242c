package tcp_test

import (
	"testing"

	"pepd/internal/engine/tcp"
	"pepd/internal/engine/tcp/tcptest"
)

func TestNewReno(t *testing.T) {
	o := options{Cwnd: 8000, Ssthresh: 4000}
	const (
		start = "write 30k; > 0..8k; 100ms;"
		three = start + "< ack 0; > 8k:9k; < ack 0; > 9k:10k; < ack 0; > 0:1k;"
	)
	tcptest.Run(t, "limited transmit, then fast retransmit", o, three+"is ssthresh 4k cwnd 4k Recoveries 1")
	tcptest.Run(t, "later duplicates clock out new data", o, three+`
		< ack 0; < ack 0; < ack 0; < ack 0; > 10k:11k; < ack 0; > 11k:12k
		< ack 10k; > 12k..14k; is cwnd 4k`)
	tcptest.Run(t, "a partial ACK resends the next gap", o, three+"200ms < ack 3k; > 3k:4k; is Recoveries 1 cwnd 4k")
	const late = three + "105ms < ack 4k; < ack 6k; < ack 8k; > 10k..12k;"
	tcptest.Run(t, "one that is too soon for the retransmission ends the recovery", o, late+"is BytesResent 1k")
	tcptest.Run(t, "and a loss in the same flight starts another, with no second cut", o, late+`
		< ack 8k; > 12k:13k; < ack 8k; > 13k:14k; < ack 8k; > 8k:9k; > 14k:15k; is Recoveries 2 cwnd 4k`)
	tcptest.Run(t, "no limited transmit", configured(o, func(c *tcp.Config) { c.NoLimitedTransmit = true }),
		start+"< ack 0; < ack 0; < ack 0; > 0:1k")
	tcptest.Run(t, "data and window updates are no duplicates", o, start+`
		< win 50k; < win 51k; < win 52k; < 0:1; > ack 1; < 1:2; > ack 2; < 2:3; > ack 3; is Recoveries 0`)
	tcptest.Run(t, "unless they report a gap", o, start+`
		< sack 1k:2k win 50k; > 8k:9k; < sack 1k:3k win 51k; > 9k:10k; < sack 1k:4k win 52k; > 0:1k`)
	tcptest.Run(t, "an advance clears the count", bare, "write 6k; > 0..6k; < ack 0; < ack 0; < ack 3k; < ack 3k; < ack 3k; is Recoveries 0")
	tcptest.Run(t, "invented duplicates free only what was sent", options{Cwnd: 2000, Ssthresh: 2000}, `
		write 2k; > 0..2k; < ack 0; < ack 0; < ack 0; > 0:1k; < ack 0; < ack 0; < ack 0; is pipe 1k cwnd 2k`)
	tcptest.Run(t, "split ACKs earn only their bytes", bare, "write 1k; > 0:1k; < ack 1; < ack 2; < ack 500; < ack 1k; is cwnd 11k")

	// RFC 6582 §4: these are drawn by the needless retransmissions.
	const needless = `
		write 5k; > 0..5k; 1s > 0:1k
		+100ms < ack 1k; > 1k..3k; < ack 3k; > 3k..5k; < ack 5k; write 2k; > 5k..7k
		< ack 5k; < ack 5k; < ack 5k; < ack 5k; is Recoveries 0;`
	tcptest.Run(t, "no fast retransmit for duplicates that only reach recover", bare, needless)
	tcptest.Run(t, "but for those beyond it", bare, needless+"< ack 6k; < ack 6k; < ack 6k; < ack 6k; > 6k:7k")
}
