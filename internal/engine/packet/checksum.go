package packet

import (
	"encoding/binary"
	"math/bits"
)

// sum adds up b for the Internet checksum (RFC 1071), leaving the carries for fold.
func sum(b []byte) uint64 {
	var s uint64
	if len(b) >= blockLen {
		s, b = sumBlocks(b), b[len(b)/blockLen*blockLen:]
	}
	for ; len(b) >= 8; b = b[8:] {
		v := be.Uint64(b)
		s += v>>32 + v&0xffffffff
	}
	for ; len(b) >= 2; b = b[2:] {
		s += uint64(be.Uint16(b))
	}
	if len(b) == 1 {
		s += uint64(b[0]) << 8
	}
	return s
}

const blockLen = 32

// sumBlocks is sum for the whole blocks of b. It adds in the machine's own byte order (RFC 1071 §2 B).
func sumBlocks(b []byte) uint64 {
	native := binary.NativeEndian
	var s, t uint64
	for ; len(b) >= blockLen; b = b[blockLen:] {
		s += uint64(native.Uint32(b)) + uint64(native.Uint32(b[4:])) + uint64(native.Uint32(b[8:])) + uint64(native.Uint32(b[12:]))
		t += uint64(native.Uint32(b[16:])) + uint64(native.Uint32(b[20:])) + uint64(native.Uint32(b[24:])) + uint64(native.Uint32(b[28:]))
	}
	var folded [2]byte
	native.PutUint16(folded[:], fold(s+t))
	return uint64(be.Uint16(folded[:]))
}

// sumPieces is sum over the concatenation of pieces, which may have odd lengths.
func sumPieces(pieces [][]byte) uint64 {
	var total uint64
	odd := false
	for _, b := range pieces {
		s := fold(sum(b))
		if odd {
			s = bits.ReverseBytes16(s)
		}
		total += uint64(s)
		odd = odd != (len(b)%2 == 1)
	}
	return total
}

func fold(s uint64) uint16 {
	for s > 0xffff {
		s = s>>16 + s&0xffff
	}
	return uint16(s)
}

// pseudoSum sums the pseudo-header for a TCP header and payload of n bytes.
func (t *Tuple) pseudoSum(n int) uint64 {
	return sum(t.src[:]) + sum(t.dst[:]) + protoTCP + uint64(n)
}
