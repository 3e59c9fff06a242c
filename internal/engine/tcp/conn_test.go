package tcp_test

import (
	"testing"

	"pepd/internal/engine/tcp"
	"pepd/internal/engine/tcp/tcptest"
)

func TestAcceptance(t *testing.T) {
	small := options{Buffer: 2000}
	tcptest.Run(t, "in order", bare, "< 0:1k; > ack 1k win 59k; is received 1k BytesReceived 1k")
	tcptest.Run(t, "old", bare, "< 0..2k; > ack 1k; > ack 2k; < 0:1k ignored; > ack 2k")
	tcptest.Run(t, "over the left edge", bare, "< 0:1k; > ack 1k; < 500:1500; > ack 1500")
	tcptest.Run(t, "over the right edge", small, "< 0:1500; > ack 1500; < 1500:2500 fin; > ack 2k win 0")
	tcptest.Run(t, "beyond the window", small, "< 2001:2500 ignored; > ack 0")
	tcptest.Run(t, "a closed window still takes ACKs", small, `
		< 0..2k; > ack 1k; > ack 2k win 0; write 1k; > 0:1k
		< 2k:2001 ack 1k; > ack 2k win 0; is pipe 0 received 2k`)
	tcptest.Run(t, "an old ACK's data counts and its window does not", bare, `
		write 1k; > 0:1k; < ack 1k; < 0:1k ack 0 win 0; > ack 1k; write 1k; > 1k:2k`)
	tcptest.Run(t, "an old segment cannot shrink the window", bare, `
		< 1k:2k; > ack 0; < 0:1k win 0; > ack 2k; write 1k; > 0:1k`)
	tcptest.Run(t, "keep-alive", bare, "< seq -1 keepalive; < -1:0 keepalive; is received 0")
}

func TestBlindAttacks(t *testing.T) {
	tcptest.Run(t, "exact RST", bare, "< rst reset")
	tcptest.Run(t, "RST in the window", bare, "< seq 1 rst ignored; > seq 0 ack 0")
	tcptest.Run(t, "RST outside it", bare, "< seq 60001 rst ignored; < seq -1 rst ignored")
	tcptest.Run(t, "RST after a FIN", bare, "< fin; < seq 0 rst reset; < seq 1 rst reset")
	tcptest.Run(t, "SYN", bare, "< syn ignored; > ack 0; +1s < seq 900k syn ignored; > ack 0")
	tcptest.Run(t, "data with an ACK too new", bare, "< 0:1k ack 1 ignored; > ack 0; is received 0")
	tcptest.Run(t, "data with an ACK too old", bare, "< 0:1k ack -60001 ignored; > ack 0; < 0:1k ack -60k; > ack 1k")
	tcptest.Run(t, "challenges are limited", bare, "< syn ignored; > ack 0; 99ms < syn ignored; 100ms < syn ignored; > ack 0")
	tcptest.Run(t, "a peer that stays ahead", owned(bare), `
		< ack 5k ignored; > ack 0; 1s < ack 5k ahead; > ack 0
		rejoin; < ack 5k; write 1k; > 5k:6k`)
	tcptest.Run(t, "a good segment clears the doubt", bare, "< ack 5k ignored; > ack 0; < ack 0; 1s < ack 5k ignored; > ack 0")
}

func TestWindowScaling(t *testing.T) {
	o := owned(options{Scale: 7, Buffer: 12800})
	tcptest.Run(t, "the peer's", o, "< win 16; write 5k; > 0..2k; < ack 2k win 8; > 2k:3k")
	tcptest.Run(t, "ours", o, "buffer 128k; > win 1k; < 0:1k; > ack 1k win 992")
	tcptest.Run(t, "rounding refuses nothing once offered", o, "< 0:100; > win 99; < 100:12800; > ack 12800 win 0")
	tcptest.Run(t, "without the option", owned(bare), "buffer 900k; < 0:1k; > ack 1k win 65535")
}

func TestTimestamps(t *testing.T) {
	tcptest.Run(t, "PAWS", stamped, "< 0:1k ts 510; > echo 510; < 1k:2k ts 509 ignored; > ack 1k echo 510")
	tcptest.Run(t, "PAWS holds for half an hour", stamped, "29m < 0:1k ts 400 ignored; > ack 0")
	tcptest.Run(t, "a peer's clock of microseconds", stamped, "< 0:1k ts 510; > ack 1k; 40m < 1k:2k ts 2400000510; > ack 2k echo 2400000510")
	tcptest.Run(t, "and the far host's", stamped, "40m clock 2400000100; write 1; > 0:1 ts 2400000100")
	tcptest.Run(t, "an ACK from before a shrunk window sets no mark for PAWS", owned(stamped), `
		write 1k; > 0:1k; offer 0; > win 0; < 0:2k ts 510; > ack 2k echo 510
		< seq 0 ack 1k ts 9000; > ack 2k echo 510; is pipe 0`)
	tcptest.Run(t, "PAWS spares a RST", stamped, "< rst ts 400 reset")
	tcptest.Run(t, "a gap keeps the echo, and its filler sets it", stamped, `
		< 1k:2k ts 502; > echo 500 sack 1k:2k; < 0:1k ts 503; > ack 2k echo 503`)
	tcptest.Run(t, "a delayed ACK echoes the first", stamped, pastQuickACKs+"< 16:1016 ts 501; < 1016:2016 ts 502; > echo 501")
	tcptest.Run(t, "a segment without one", stamped, "< 0:1k nots; > ack 1k echo 500")
	tcptest.Run(t, "ours trails the host's", stamped, `
		write 1; > 0:1 ts 100; clock 102; write 1; > 1:2 ts 100; clock 150; write 1; > 2:3 ts 147`)
}

func TestClosing(t *testing.T) {
	tcptest.Run(t, "a FIN waits for the far host's ACK", bare, "< 0:1k fin; > ack 1k; 5s read 1k; read 1001; > ack 1001")
	tcptest.Run(t, "a bare FIN", bare, "< fin; 5s read 1; > ack 1; < seq 0 fin; > ack 1")
	tcptest.Run(t, "an early FIN", sack, "< 1k:2k fin; > ack 0 sack 1k:2k; < 0:1k; > ack 2k; read 2001; > ack 2001")
	tcptest.Run(t, "no data after a FIN", bare, "< fin; < 0:1k; > ack 0; is received 0")
	tcptest.Run(t, "half-close", bare, "< fin; read 1; > ack 1; write 1k; > 0:1k ack 1")
	tcptest.Run(t, "ours goes with the last data", options{Cwnd: 2000}, "write 2500; > 0..2k; close; < ack 2k; > 2k:2500 fin")
	tcptest.Run(t, "ours is resent", bare, "close; > seq 0 fin; 1s > seq 0 fin; < ack 1; 99s is pipe 0")
	tcptest.Run(t, "ours needs no window", bare, "< win 0; close; > seq 0 fin")
	tcptest.Run(t, "a reset goes to both ends of the flight", owned(bare), "write 1k; > 0:1k; abort; > seq 0 rst; > seq 1k rst")
}

func TestECN(t *testing.T) {
	ecn := options{ECN: true, Cwnd: 6000}
	tcptest.Run(t, "echo until CWR", ecn, `
		< 0:1k ce; > ack 1k ece notect; < 1k:2k ect0; > ack 2k ece
		< 2k:3k cwr ce; > ack 3k ece; < 3k:4k cwr; > ack 4k`)
	tcptest.Run(t, "one reduction per window", ecn, `
		write 9k; > 0..6k ect0
		< ack 1k ece; is cwnd 2500; < ack 4k ece; < ack 6k ece; > 6k:7k cwr; > 7k:8k; is ECNReductions 1
		< ack 7k ece; > 8k:9k cwr; is ECNReductions 2 BytesResent 0`)
	tcptest.Run(t, "retransmissions are not marked", ecn, "write 1k; > 0:1k ect0; 1s > 0:1k notect")
	tcptest.Run(t, "not agreed", bare, "write 1k; > 0:1k notect; < 0:1k ce ece; > ack 1k; is ECNReductions 0")
}

func TestPathMTU(t *testing.T) {
	o := configured(bare, func(c *tcp.Config) { c.SafeMSS = 500 })
	tcptest.Run(t, "too big is no congestion", o, `
		write 2k; > 0..2k; mss 600; > 0:600 600:1200 1200:1800 1800:2k; is cwnd 10k MTUReductions 1`)
	tcptest.Run(t, "a report may go below the safe size", bare, "write 1k; > 0:1k; mss 512; > 0:512 512:1k")
	tcptest.Run(t, "but not below IPv4's least", o, "mss 1; write 20; > 0:16 16:20")
	tcptest.Run(t, "the full size is tried again", o, "mss 500; 10m write 500; > 0:500; < ack 500; write 1k; > 500:1500")
	tcptest.Run(t, "black hole", o, "write 1k; > 0:1k; 1s > 0:1k; 3s > 0:500 500:1k")
	tcptest.Run(t, "a proven size is kept longer", o, `
		write 2k; > 0..2k; 100ms < ack 1k
		next > 1k:2k; next > 1k:2k; next > 1k:2k; next > 1k:2k; next > 1k:2k; next > 1k:1500 1500:2k`)
}

func TestAnOldClockValueAfterLongIsNoHalfRound(t *testing.T) {
	tcptest.Run(t, "the next one is followed", stamped, `
		clock 200; write 1k; > 0:1k; 100ms < ack 1k echo 197
		31m < 0:100; > seq 1k ack 100; clock 190; clock 1860200; write 1k; > 1k:2k ts 1860197`)
}
