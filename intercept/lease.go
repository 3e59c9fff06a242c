package intercept

import (
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"pepd/config"
)

// Lease is how long the rules go on queueing packets after the last Renew.
const Lease = 10 * time.Second

var aliveElements = []nftables.SetElement{{Key: make([]byte, 4)}}

// aliveKey loads the set's one key. nft could not list a constant in a form that it can read.
func aliveKey() []expr.Any {
	zero := aliveElements[0].Key
	return []expr.Any{
		&expr.Meta{Key: expr.MetaKeyMARK, Register: 1},
		&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 4, Mask: zero, Xor: zero},
	}
}

func aliveSet(table *nftables.Table) *nftables.Set {
	return &nftables.Set{Table: table, Name: "alive", KeyType: nftables.TypeMark, Dynamic: true, HasTimeout: true, Timeout: Lease}
}

// renewing returns the rule that takes the packet from sendRenewal.
func renewing(cfg *config.Config, alive *nftables.Set) []expr.Any {
	return slices.Concat(ownDatagram(cfg, cfg.Intercept.Queue, nil), aliveKey(), []expr.Any{updateSet(alive)}, drop())
}

// sendRenewal sends an empty datagram, and reports whether the rule has taken it.
func sendRenewal(cfg *config.Config) bool {
	s, err := openLoopback(unix.SOCK_DGRAM, unix.IPPROTO_UDP, cfg.Intercept.Mark, cfg.Intercept.Queue)
	if err != nil {
		return false
	}
	defer s.Close()
	return s.send(nil)
}

// Renew keeps the rules in force for another Lease. It does so by a packet, since
// every transaction makes those who are reading the ruleset start again.
func (r *Rules) Renew() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if sendRenewal(r.cfg) {
		return nil
	}
	// The loopback interface is down. Adding the elements again would not restart
	// their timeouts on older kernels, so they are replaced.
	var conn nftables.Conn
	alive := aliveSet(r.table)
	conn.FlushSet(alive)
	if err := conn.SetAddElements(alive, aliveElements); err != nil {
		return err
	}
	return conn.Flush()
}
