package packet

import (
	"slices"

	"pepd/internal/engine/units"
)

// An Outgoing is a packet to be sent. Its data stays where it is held, and may
// span many segments: the device, or Split, cuts it up.
type Outgoing struct {
	IP
	Header
	Data [][]byte
	Len  units.Bytes // of all Data
	// SegmentSize is the most data in one segment on the wire.
	SegmentSize units.Bytes
	// Resent says that the start of the data has been sent before.
	Resent bool
}

// Block returns the sequence space that o's data and FIN take.
func (o *Outgoing) Block() Block {
	if o.Flags.Any(FIN) {
		return Block{o.Seq, o.Seq.Add(o.Len + 1)}
	}
	return Block{o.Seq, o.Seq.Add(o.Len)}
}

// Segments returns how many packets o makes on the wire.
func (o *Outgoing) Segments() int {
	if o.Len <= o.SegmentSize {
		return 1
	}
	return int((o.Len + o.SegmentSize - 1) / o.SegmentSize)
}

// Split calls emit with each of o's segments in turn, built in part.
func (o *Outgoing) Split(part *Outgoing, emit func(*Outgoing)) {
	if o.Segments() == 1 {
		emit(o)
		return
	}
	part.IP, part.Header, part.SegmentSize = o.IP, o.Header, o.SegmentSize
	var piece []byte
	pieces := o.Data
	for left := o.Len; left > 0; left -= part.Len {
		part.Len, part.Data = min(left, o.SegmentSize), part.Data[:0]
		for need := int(part.Len); need > 0; {
			if len(piece) == 0 {
				piece, pieces = pieces[0], pieces[1:]
			}
			n := min(need, len(piece))
			part.Data = append(part.Data, piece[:n])
			piece, need = piece[n:], need-n
		}
		part.Flags = o.Flags
		if part.Len < left {
			part.Flags &^= FIN | PSH
		}
		emit(part)
		part.Seq = part.Seq.Add(part.Len)
		part.ID++
	}
}

// Checksum says who computes the TCP checksum.
type Checksum bool

// With Offloaded, the checksum field holds the pseudo-header's sum for the
// kernel or the device to complete.
const (
	Computed  Checksum = false
	Offloaded Checksum = true
)

// ChecksumOffset is where the checksum lies in a TCP header.
const ChecksumOffset = 16

// AppendHeader appends o's IP and TCP headers to b.
func (o *Outgoing) AppendHeader(b []byte, mode Checksum) []byte {
	start, ipLen := len(b), o.NetworkLen()
	var blank [ipv6Len]byte
	b = o.appendRequest(append(b, blank[:o.IPHeaderLen()]...))
	b = be.AppendUint16(b, o.srcPort)
	b = be.AppendUint16(b, o.dstPort)
	b = be.AppendUint32(b, o.Seq.n)
	b = be.AppendUint32(b, o.Ack.n)
	b = be.AppendUint16(b, uint16(o.Flags))
	b = be.AppendUint16(b, o.Window)
	b = be.AppendUint16(b, 0)
	b = be.AppendUint16(b, o.Urgent)
	b = o.appendOptions(b)

	tcp := b[start+ipLen:]
	tcp[12] |= uint8(len(tcp)/4) << 4
	transportLen := len(tcp) + int(o.Len)
	checksum := fold(o.pseudoSum(transportLen))
	if mode == Computed {
		checksum = ^fold(uint64(checksum) + sum(tcp) + sumPieces(o.Data))
	}
	be.PutUint16(tcp[ChecksumOffset:], checksum)
	o.putIP(b[start:start+ipLen], transportLen)
	return b
}

// Bytes returns o, which must be a single segment, as a whole packet in new memory.
func (o *Outgoing) Bytes() []byte {
	b := o.AppendHeader(slices.Grow([]byte(nil), MaxHeaderLen+int(o.Len)), Computed)
	for _, piece := range o.Data {
		b = append(b, piece...)
	}
	return b
}

func (o *Outgoing) putIP(b []byte, transportLen int) {
	class := o.DSCP<<2 | uint8(o.ECN)
	if o.v6 {
		be.PutUint32(b, 6<<28|uint32(class)<<20|o.FlowLabel)
		be.PutUint16(b[4:], uint16(len(b)-ipv6Len+transportLen))
		b[6], b[7] = protoTCP, o.TTL
		if len(b) > ipv6Len {
			b[6] = 0 // hop-by-hop options
		}
		copy(b[8:], o.src[:])
		copy(b[24:], o.dst[:])
		return
	}
	b[0], b[1] = 0x40|uint8(len(b)/4), class
	be.PutUint16(b[2:], uint16(len(b)+transportLen))
	be.PutUint16(b[4:], o.ID)
	if o.DontFragment {
		b[6] = 0x40
	}
	b[8], b[9] = o.TTL, protoTCP
	copy(b[12:], o.src[:4])
	copy(b[16:], o.dst[:4])
	be.PutUint16(b[10:], ^fold(sum(b)))
}

func (h *Header) appendOptions(b []byte) []byte {
	if h.Options.Has(OptMSS) {
		b = be.AppendUint16(append(b, kindMSS, 4), h.MSS)
	}
	if h.Options.Has(OptWindowScale) {
		b = append(b, kindNOP, kindWindowScale, 3, h.WindowScale)
	}
	if h.Options.Has(OptSACKPermitted) {
		b = append(b, kindNOP, kindNOP, kindSACKPermitted, 2)
	}
	if h.Options.Has(OptTimestamps) {
		b = append(b, kindNOP, kindNOP, kindTimestamps, 10)
		b = be.AppendUint32(be.AppendUint32(b, uint32(h.TSVal)), uint32(h.TSEcr))
	}
	if h.Response.Function != 0 {
		return h.Response.appendBody(append(b, kindQuickStart, quickStartLen))
	}
	if h.NumSACK > 0 {
		b = append(b, kindNOP, kindNOP, kindSACK, 2+8*h.NumSACK)
		for _, block := range h.Blocks() {
			b = be.AppendUint32(be.AppendUint32(b, block.Start.n), block.End.n)
		}
	}
	return b
}
