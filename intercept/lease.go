package intercept

import (
	"errors"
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

// ownDatagram matches as many bytes as data from a loopbackSocket. Only a privileged process can mark a packet.
func ownDatagram(cfg *config.Config, port uint16, data []byte) []expr.Any {
	const dstPortOffset, lengthOffset, headerLen = 2, 4, 8
	return slices.Concat(
		meta(expr.MetaKeyMARK, native.AppendUint32(nil, cfg.Intercept.Mark)...),
		meta(expr.MetaKeyOIFTYPE, native.AppendUint16(nil, unix.ARPHRD_LOOPBACK)...),
		meta(expr.MetaKeyL4PROTO, unix.IPPROTO_UDP),
		[]expr.Any{
			&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: dstPortOffset, Len: 2, DestRegister: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: be.AppendUint16(nil, port)},
			&expr.Payload{Base: expr.PayloadBaseTransportHeader, Offset: lengthOffset, Len: 2, DestRegister: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: be.AppendUint16(nil, uint16(headerLen+len(data)))},
		},
	)
}

// A loopbackSocket sends datagrams that are for pepd's own rules.
type loopbackSocket struct {
	fd int
	to unix.SockaddrInet4
}

func openLoopback(mark uint32, port uint16) (*loopbackSocket, error) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_MARK, int(mark)), unix.BindToDevice(fd, "lo")); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return &loopbackSocket{fd, unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}, Port: int(port)}}, nil
}

// send reports whether a rule has taken the datagram.
func (s *loopbackSocket) send(data []byte) bool {
	return errors.Is(unix.Sendto(s.fd, data, 0, &s.to), unix.EPERM)
}

func (s *loopbackSocket) Close() error { return unix.Close(s.fd) }

// renewing returns the rule that takes the packet from sendRenewal.
func renewing(cfg *config.Config, alive *nftables.Set) []expr.Any {
	return slices.Concat(
		ownDatagram(cfg, cfg.Intercept.Queue, nil),
		aliveKey(),
		[]expr.Any{
			&expr.Dynset{SrcRegKey: 1, SetName: alive.Name, SetID: alive.ID, Operation: unix.NFT_DYNSET_OP_UPDATE},
			&expr.Verdict{Kind: expr.VerdictDrop},
		},
	)
}

// sendRenewal sends an empty datagram, and reports whether the rule has taken it.
func sendRenewal(cfg *config.Config) bool {
	s, err := openLoopback(cfg.Intercept.Mark, cfg.Intercept.Queue)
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
