package packet

import (
	"encoding/binary"
	"errors"

	"pepd/internal/engine/units"
)

// Errors from Parse.
var (
	ErrMalformed = errors.New("malformed packet")
	ErrNotTCP    = errors.New("not a TCP packet")
)

var be = binary.BigEndian

// Parse decodes the IP packet in b, to which p then refers. With cut set, b is
// only the front of a longer packet: p gets the data that is there and no FIN.
func (p *Packet) Parse(b []byte, cut bool) error {
	*p = Packet{}
	proto, rest, err := p.parseIP(b, cut)
	if err != nil {
		return err
	}
	if proto != protoTCP {
		return ErrNotTCP
	}
	if len(rest) < tcpLen {
		return ErrMalformed
	}
	offset := int(rest[12]>>4) * 4
	if offset < tcpLen || offset > len(rest) {
		return ErrMalformed
	}
	p.transport, p.Payload = rest, rest[offset:]
	p.parsePortsAndSeq(rest)
	p.Ack = Seq{be.Uint32(rest[8:])}
	p.Flags = Flags(be.Uint16(rest[12:]) & 0x1ff)
	p.Window = be.Uint16(rest[14:])
	p.Urgent = be.Uint16(rest[18:])
	p.parseOptions(rest[tcpLen:offset])
	if cut {
		p.Flags &^= FIN
	}
	return nil
}

func (p *Packet) parsePortsAndSeq(b []byte) {
	p.srcPort, p.dstPort = be.Uint16(b), be.Uint16(b[2:])
	p.Seq = Seq{be.Uint32(b[4:])}
}

// parseIP returns the transport protocol and its bytes.
func (p *Packet) parseIP(b []byte, cut bool) (proto uint8, rest []byte, err error) {
	switch {
	case len(b) >= ipv4Len && b[0]>>4 == 4:
		return p.parseIPv4(b, cut)
	case len(b) >= ipv6Len && b[0]>>4 == 6:
		return p.parseIPv6(b, cut)
	}
	return 0, nil, ErrMalformed
}

func (p *Packet) parseIPv4(b []byte, cut bool) (uint8, []byte, error) {
	headerLen, total := int(b[0]&0xf)*4, int(be.Uint16(b[2:]))
	if cut {
		total = len(b)
	}
	fragment := be.Uint16(b[6:])
	if headerLen < ipv4Len || total < headerLen || total > len(b) || fragment&0x3fff != 0 {
		return 0, nil, ErrMalformed
	}
	p.DSCP, p.ECN = b[1]>>2, ECN(b[1]&3)
	p.ID, p.DontFragment, p.TTL = be.Uint16(b[4:]), fragment&0x4000 != 0, b[8]
	p.ipv4Header, p.IPOptions = b[:headerLen], headerLen > ipv4Len
	p.findQuickStart(b[ipv4Len:headerLen])
	copy(p.src[:], b[12:16])
	copy(p.dst[:], b[16:20])
	return b[9], b[headerLen:total], nil
}

func (p *Packet) parseIPv6(b []byte, cut bool) (uint8, []byte, error) {
	total := ipv6Len + int(be.Uint16(b[4:]))
	if cut {
		total = len(b)
	}
	if total > len(b) {
		return 0, nil, ErrMalformed
	}
	first := be.Uint32(b)
	p.v6, p.TTL = true, b[7]
	p.DSCP, p.ECN, p.FlowLabel = uint8(first>>22&0x3f), ECN(first>>20&3), first&0xfffff
	p.src, p.dst = [16]byte(b[8:24]), [16]byte(b[24:40])

	const hopByHop, routing, destination = 0, 43, 60
	next, rest := b[6], b[ipv6Len:total]
	for next == hopByHop || next == routing || next == destination {
		if len(rest) < 8 || len(rest) < 8+int(rest[1])*8 {
			return 0, nil, ErrMalformed
		}
		if p.IPOptions = true; next == hopByHop {
			p.findQuickStart(rest[2 : 8+int(rest[1])*8])
		}
		next, rest = rest[0], rest[8+int(rest[1])*8:]
	}
	return next, rest, nil
}

// TCP option kinds.
const (
	kindEnd           = 0
	kindNOP           = 1
	kindMSS           = 2
	kindWindowScale   = 3
	kindSACKPermitted = 4
	kindSACK          = 5
	kindTimestamps    = 8
	kindFastOpen      = 34
	kindExperiment    = 254
	fastOpenMagic     = 0xf989 // in an experimental option, as before RFC 7413
)

func (h *Header) parseOptions(b []byte) {
	for len(b) > 0 && b[0] != kindEnd {
		if b[0] == kindNOP {
			b = b[1:]
			continue
		}
		if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
			h.Options |= OptOther
			return
		}
		h.parseOption(b[0], b[2:b[1]])
		b = b[b[1]:]
	}
}

func (h *Header) parseOption(kind uint8, v []byte) {
	switch {
	case kind == kindTimestamps && len(v) == 8:
		h.Options |= OptTimestamps
		h.TSVal, h.TSEcr = Timestamp(be.Uint32(v)), Timestamp(be.Uint32(v[4:]))
	case kind == kindSACK && len(v)%8 == 0:
		for ; len(v) > 0 && int(h.NumSACK) < len(h.SACK); v = v[8:] {
			h.SACK[h.NumSACK] = Block{Seq{be.Uint32(v)}, Seq{be.Uint32(v[4:])}}
			h.NumSACK++
		}
	case kind == kindMSS && len(v) == 2:
		h.Options |= OptMSS
		h.MSS = be.Uint16(v)
	case kind == kindWindowScale && len(v) == 1:
		h.Options |= OptWindowScale
		h.WindowScale = min(v[0], 14) // RFC 7323 §2.3
	case kind == kindSACKPermitted && len(v) == 0:
		h.Options |= OptSACKPermitted
	case kind == kindQuickStart && len(v) == quickStartLen-2:
		h.Response = parseQuickStart(Response, v)
	case kind == kindFastOpen, kind == kindExperiment && len(v) >= 2 && be.Uint16(v) == fastOpenMagic:
		h.Options |= OptFastOpen
	default:
		h.Options |= OptOther
	}
}

// ChecksumOK verifies the TCP checksum of a packet that was parsed whole.
func (p *Packet) ChecksumOK() bool {
	return fold(p.pseudoSum(len(p.transport))+sum(p.transport)) == 0xffff
}

// ChecksumPending reports whether such a packet has only its pseudo-header's sum, as one does
// that the kernel has joined, or has from a virtual host. A device would complete it.
func (p *Packet) ChecksumPending() bool {
	return fold(p.pseudoSum(len(p.transport))) == be.Uint16(p.transport[ChecksumOffset:])
}

// TooBig is an ICMP report that a TCP segment exceeded a hop's MTU.
type TooBig struct {
	Tuple Tuple // of the segment
	Seq   Seq
	MTU   units.Bytes
}

// ParseTooBig decodes "fragmentation needed" (RFC 1191 §4) and "packet too big"
// (RFC 4443 §3.2). It reports false for anything else.
func ParseTooBig(b []byte) (TooBig, bool) {
	var outer, inner Packet
	proto, icmp, err := outer.parseIP(b, false)
	if err != nil || len(icmp) < 8 {
		return TooBig{}, false
	}
	var mtu units.Bytes
	switch {
	case proto == protoICMP && icmp[0] == 3 && icmp[1] == 4:
		mtu = units.Bytes(be.Uint16(icmp[6:]))
	case proto == protoICMPv6 && icmp[0] == 2:
		mtu = units.Bytes(be.Uint32(icmp[4:]))
	default:
		return TooBig{}, false
	}
	proto, quoted, err := inner.parseIP(icmp[8:], true)
	if err != nil || proto != protoTCP || len(quoted) < 8 {
		return TooBig{}, false
	}
	inner.parsePortsAndSeq(quoted)
	return TooBig{inner.Tuple, inner.Seq, mtu}, true
}
