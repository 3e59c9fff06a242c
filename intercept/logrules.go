package intercept

import (
	"math"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"pepd/config"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
)

// Where the kernel has labels and nfnetlink_log, the table has these rules for the packet log:
//
//	chain output {
//		meta mark MARK oiftype loopback udp dport QUEUE udp length 9 FLUSH drop
//	}
//	chain postrouting {
//		ct label & (CLAIMED | ARRIVED | ARRIVED+1) == ARRIVED | ARRIVED+1 goto sort  # before the rule for CLAIMED, and after it
//	}
//	chain sort {
//		meta length & ~2047 == 0 meta priority none meta iif != 0 tcp flags ! fin,syn,rst goto unqueued
//		FLUSH goto spread
//	}
//	chain unqueued {
//		meta length & ~255 == 0 jump note
//		meta random & 7 == 0 jump note
//		log prefix "pepd" group GROUP drop
//	}
//
// FLUSH is "log group GROUP snaplen 1 queue-threshold 1". It makes the kernel hand over what it has
// gathered, which a packet that is queued would otherwise overtake. Each queue has a group.
//
// These rules run in the sender's path for each packet, where every expression counts. A mask is cheaper than a comparison of lengths.

const sortChain, logChain = "sort", "unqueued"

// A logged flow has hundreds of long packets in a second, so one in notedLogs has its next hop noted. Its ACKs may be
// few, so all that are shorter than alwaysNoted have. Both are powers of two.
const notedLogs, alwaysNoted = 8, 256

func shorterThan(powerOfTwo uint32) []expr.Any {
	return bitsClear(&expr.Meta{Key: expr.MetaKeyLEN, Register: 1}, native.AppendUint32(nil, ^(powerOfTwo-1)))
}

// flushDatagram is what the rule in output knows a request to flush by.
var flushDatagram = []byte{0}

// logPrefix tells pepd's records from those of another rule for the same group.
const logPrefix = "pepd"

// logGroup counts down, since people give their first queues and their first groups the same low numbers.
func logGroup(queue uint16) uint16 { return math.MaxUint16 - queue }

func logging(cfg *config.Config) [][]expr.Any {
	drawn := bitsClear(&expr.Meta{Key: expr.MetaKeyPRANDOM, Register: 1}, native.AppendUint32(nil, notedLogs-1))
	return slices.Insert(spreading(cfg, logAndDrop), 0, append(shorterThan(alwaysNoted), jumpTo(noteChain)...), append(drawn, jumpTo(noteChain)...))
}

func logAndDrop(queue uint16) []expr.Any {
	const keys = 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_PREFIX
	return append([]expr.Any{&expr.Log{Key: keys, Group: logGroup(queue), Data: []byte(logPrefix)}}, drop()...)
}

func drop() []expr.Any { return []expr.Any{&expr.Verdict{Kind: expr.VerdictDrop}} }

func flushLog(queue uint16) []expr.Any {
	const keys = 1<<unix.NFTA_LOG_GROUP | 1<<unix.NFTA_LOG_SNAPLEN | 1<<unix.NFTA_LOG_QTHRESHOLD
	return []expr.Any{&expr.Log{Key: keys, Group: logGroup(queue), Snaplen: flushLen, QThreshold: 1}}
}

func flushing(cfg *config.Config) (list [][]expr.Any) {
	for index := range cfg.Intercept.Queues {
		queue := queueNumber(cfg, index)
		list = append(list, slices.Concat(ownDatagram(cfg, queue, flushDatagram), flushLog(queue), drop()))
	}
	return list
}

func sorting(cfg *config.Config) (list [][]expr.Any) {
	list = append(list, slices.Concat(shorterThan(datapath.MaxLogged+1), []expr.Any{
		&expr.Meta{Key: expr.MetaKeyIIF, Register: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: make([]byte, 4)},
	}, meta(expr.MetaKeyPRIORITY, 0, 0, 0, 0), meta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP),
		bitsClear(loadTCPFlags(), []byte{byte(packet.SYN | packet.FIN | packet.RST)}), goTo(logChain)))
	return append(list, spreading(cfg, func(queue uint16) []expr.Any { return append(flushLog(queue), goTo(spreadChain)...) })...)
}
