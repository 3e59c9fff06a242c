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
//		ct label & (ARRIVED | ARRIVED+1) == ARRIVED | ARRIVED+1 goto sort  # after the rule for CLAIMED
//	}
//	chain sort {
//		meta length <= 1500 meta priority none meta iif != 0 tcp flags ! fin,syn,rst goto unqueued
//		FLUSH goto spread
//	}
//	chain unqueued {
//		update @hops4 ...
//		log prefix "pepd" group GROUP drop
//	}
//
// FLUSH is "log group GROUP snaplen 1 queue-threshold 1". It makes the kernel hand over what it has
// gathered, which a packet that is queued would otherwise overtake. Each queue has a group.

const sortChain, logChain = "sort", "unqueued"

// flushDatagram is what the rule in output knows a request to flush by.
var flushDatagram = []byte{0}

// logPrefix tells pepd's records from those of another rule for the same group.
const logPrefix = "pepd"

// logGroup counts down, since people give their first queues and their first groups the same low numbers.
func logGroup(queue uint16) uint16 { return math.MaxUint16 - queue }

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
	list = append(list, slices.Concat([]expr.Any{
		&expr.Meta{Key: expr.MetaKeyLEN, Register: 1},
		&expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
		&expr.Cmp{Op: expr.CmpOpLte, Register: 1, Data: be.AppendUint32(nil, datapath.MaxLogged)},
		&expr.Meta{Key: expr.MetaKeyIIF, Register: 1},
		&expr.Cmp{Op: expr.CmpOpNeq, Register: 1, Data: make([]byte, 4)},
	}, meta(expr.MetaKeyPRIORITY, 0, 0, 0, 0), meta(expr.MetaKeyL4PROTO, unix.IPPROTO_TCP),
		bitsClear(loadTCPFlags(), []byte{byte(packet.SYN | packet.FIN | packet.RST)}), goTo(logChain)))
	return append(list, spreading(cfg, func(queue uint16) []expr.Any { return append(flushLog(queue), goTo(spreadChain)...) })...)
}
