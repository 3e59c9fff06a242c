package intercept

import (
	"errors"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

const (
	// sendBatch is the packets in one system call: as many as one read of the queue brings.
	sendBatch = 64
	// sendBuffer covers all packets that wait in the devices' queues.
	sendBuffer = 16 * units.MiB

	virtioHeaderLen   = 10
	ethernetHeaderLen = 14
)

// sender batches packets into sendmmsg. Their data is not copied until then.
type sender struct {
	// offload takes frames behind a virtio header, which leaves segmentation and
	// checksums to the device, or to the kernel if the device cannot do them.
	offload int
	// plain takes finished IP packets, and has the kernel frame them.
	plain int

	priorities map[int]datapath.Priority // that each socket has

	fd     int // that the batch in hand is for
	n      int
	msgs   [sendBatch]mmsghdr
	frames [sendBatch]frame
	part   packet.Outgoing

	errors, shaped int64
}

// A frame is the memory that one message of a batch points to.
type frame struct {
	to     linkSockaddr
	health *health
	burst  bool // it has several segments
	mark   markMessage
	header [virtioHeaderLen + ethernetHeaderLen + packet.MaxHeaderLen]byte
	iovecs []unix.Iovec
}

// A linkSockaddr has room for the longest link address. The kernel refuses one that
// is shorter than the device's, needed or not.
type linkSockaddr struct {
	unix.RawSockaddrLinklayer
	_ [24]byte
}

// markMessage is the control message that sets a packet's mark, for the sake of
// traffic shapers that go by it.
type markMessage struct {
	unix.Cmsghdr
	mark uint32
}

func openSender() (*sender, error) {
	offload, err := packetSocket(unix.SOCK_RAW)
	if err != nil {
		return nil, err
	}
	plain, err := packetSocket(unix.SOCK_DGRAM)
	if err != nil {
		return nil, errors.Join(err, unix.Close(offload))
	}
	return &sender{offload: offload, plain: plain, priorities: map[int]datapath.Priority{}}, nil
}

// packetSocket opens a socket for protocol 0, which receives nothing.
func packetSocket(kind int) (int, error) {
	fd, err := unix.Socket(unix.AF_PACKET, kind|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, fmt.Errorf("open packet socket: %w", err)
	}
	err = setBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF, sendBuffer)
	if err == nil && kind == unix.SOCK_RAW {
		err = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1)
	}
	if err != nil {
		return -1, errors.Join(fmt.Errorf("set up packet socket: %w", err), unix.Close(fd))
	}
	return fd, nil
}

func (s *sender) Close() error { return errors.Join(unix.Close(s.offload), unix.Close(s.plain)) }

// hasLongHeader finds out whether d reserves more than its link header takes, which
// no netlink attribute tells. It offers a frame that is too long unless d does, from
// memory that cannot be read. So nothing is sent, and the error gives the answer.
func (s *sender) hasLongHeader(d *device) bool {
	const vlanTagLen = 4 // the kernel allows for one
	size := int(d.mtu) + vlanTagLen + 1
	switch d.framing {
	case ethernet:
		size += ethernetHeaderLen
	case bareIP:
	default:
		return false
	}
	var header [virtioHeaderLen]byte
	to := linkSockaddr{RawSockaddrLinklayer: unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: int32(d.index)}}
	iovecs := [2]unix.Iovec{iovec(header[:])}
	iovecs[1].SetLen(size)
	m := [1]mmsghdr{{Msghdr: unix.Msghdr{Name: (*byte)(unsafe.Pointer(&to)), Namelen: uint32(unsafe.Sizeof(to)), Iov: &iovecs[0]}}}
	m[0].SetIovlen(len(iovecs))
	_, errno := transfer(unix.SYS_SENDMMSG, s.offload, m[:])
	return errno == unix.EFAULT
}

func (s *sender) send(h *hop, class datapath.Class, p *packet.Outgoing) {
	if !h.offloads() {
		p.Split(&s.part, func(part *packet.Outgoing) {
			f := s.next(s.plain, class.Priority)
			s.commit(h, class.Mark, part, part.AppendHeader(f.header[:0], packet.Computed))
		})
		return
	}
	b := s.next(s.offload, class.Priority).header[:virtioHeaderLen]
	if h.framing == ethernet {
		b = append(append(b, h.neighbour[:]...), h.address[:]...)
		b = be.AppendUint16(b, etherType(p))
	}
	transport := len(b) - virtioHeaderLen + p.NetworkLen()
	b = p.AppendHeader(b, packet.Offloaded)

	b[0], b[1] = unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, unix.VIRTIO_NET_HDR_GSO_NONE
	native.PutUint16(b[2:], uint16(len(b)-virtioHeaderLen))
	native.PutUint16(b[4:], 0)
	native.PutUint16(b[6:], uint16(transport))
	native.PutUint16(b[8:], packet.ChecksumOffset)
	if p.Len > p.SegmentSize {
		b[1] = unix.VIRTIO_NET_HDR_GSO_TCPV4
		if p.IsIPv6() {
			b[1] = unix.VIRTIO_NET_HDR_GSO_TCPV6
		}
		native.PutUint16(b[4:], uint16(p.SegmentSize))
	}
	s.commit(h, class.Mark, p, b)
}

func etherType(p *packet.Outgoing) uint16 {
	if p.IsIPv6() {
		return unix.ETH_P_IPV6
	}
	return unix.ETH_P_IP
}

// next returns the frame for the next message on fd. Only recent kernels take a
// priority with each message, so a batch has but one.
func (s *sender) next(fd int, priority datapath.Priority) *frame {
	other := s.priorities[fd] != priority
	if s.n == sendBatch || fd != s.fd || other {
		s.flush()
		s.fd = fd
	}
	if other && unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_PRIORITY, int(int32(priority))) == nil {
		s.priorities[fd] = priority
	}
	return &s.frames[s.n]
}

// commit adds the frame from next to the batch.
func (s *sender) commit(h *hop, mark uint32, p *packet.Outgoing, header []byte) {
	f, m := &s.frames[s.n], &s.msgs[s.n]
	s.n++
	var protocol [2]byte
	be.PutUint16(protocol[:], etherType(p))
	f.health, f.to.RawSockaddrLinklayer = h.health, unix.RawSockaddrLinklayer{
		Family: unix.AF_PACKET, Protocol: native.Uint16(protocol[:]), Ifindex: int32(h.index),
		Halen: uint8(len(h.neighbour)),
	}
	copy(f.to.Addr[:], h.neighbour[:])
	f.burst = p.Len > p.SegmentSize
	f.iovecs = append(f.iovecs[:0], iovec(header))
	for _, piece := range p.Data {
		f.iovecs = append(f.iovecs, iovec(piece))
	}
	m.Msghdr = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&f.to)), Namelen: uint32(unsafe.Sizeof(f.to)), Iov: &f.iovecs[0]}
	m.SetIovlen(len(f.iovecs))
	if mark != 0 {
		f.mark = markMessage{unix.Cmsghdr{Level: unix.SOL_SOCKET, Type: unix.SO_MARK}, mark}
		f.mark.SetLen(unix.CmsgLen(4))
		m.Control = (*byte)(unsafe.Pointer(&f.mark))
		m.SetControllen(unix.CmsgLen(4))
	}
}

// flush sends the batch. A packet that the kernel refuses is a lost packet.
func (s *sender) flush() {
	for sent := 0; sent < s.n; {
		n, errno := transfer(unix.SYS_SENDMMSG, s.fd, s.msgs[sent:s.n])
		if errno == unix.EINVAL && s.fd == s.offload {
			s.frames[sent].health.stopOffloading(monotonicNow())
		}
		if errno == unix.ENOBUFS {
			s.shaped++ // that is how a queueing discipline says that it has dropped it
			if f := &s.frames[sent]; f.burst {
				f.health.refuse(monotonicNow())
			}
		} else if errno != 0 {
			s.errors++
		}
		for i := range max(n, 0) {
			if f := &s.frames[sent+i]; f.burst {
				f.health.refused = 0
			}
		}
		// A batch that ends early does not say why. The next call does.
		sent += max(n, 1)
	}
	s.n = 0
}
