package intercept

import (
	"net"
	"slices"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"pepd/config"
)

// spreading returns the rules that pick a queue. They go by the end that opened the flow, as conntrack has it from before
// NAT, so that one packet loop has both directions and the ICMP errors about them.
func spreading(cfg *config.Config, queue queuer) (list [][]expr.Any) {
	for index := 1; index < cfg.Intercept.Queues; index++ {
		for _, match := range flowsOf(index, cfg.Intercept) {
			list = append(list, slices.Concat(match, queue(queueNumber(cfg, index))))
		}
	}
	return append(list, queue(cfg.Intercept.Queue))
}

// flowsOf returns the matches for the flows of one queue.
func flowsOf(index int, in config.Intercept) (matches [][]expr.Any) {
	mask, value := uint16(in.Queues-1), uint16(index)
	if in.ByFlow {
		const portSize = 2
		port := endsIn(expr.CtKeyPROTOSRC, portSize, mask<<1, value<<1) // Linux connects from even ports
		for _, proto := range flowProtocols {                           // without one, nft lists the rule in words that it cannot load
			matches = append(matches, append(meta(expr.MetaKeyL4PROTO, proto), port...))
		}
		return matches
	}
	return [][]expr.Any{
		append(meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV4), endsIn(expr.CtKeySRC, net.IPv4len, mask, value)...),
		append(meta(expr.MetaKeyNFPROTO, unix.NFPROTO_IPV6), endsIn(expr.CtKeySRC, net.IPv6len, mask, value)...),
	}
}

// endsIn matches the last bits of a field of the original tuple that has size bytes.
func endsIn(key expr.CtKey, size int, mask, value uint16) []expr.Any {
	ending := func(bits uint16) []byte { return be.AppendUint16(make([]byte, size-2), bits) }
	return []expr.Any{
		&expr.Ct{Key: key, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: uint32(size), Mask: ending(mask), Xor: ending(0)},
		&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: ending(value)},
	}
}

func queueNumber(cfg *config.Config, index int) uint16 { return cfg.Intercept.Queue + uint16(index) }
