package container

import "encoding/binary"

// A Record keeps numbers in as few bytes as they need. One list of calls to Number and Flag
// first writes it, and then reads it back.
type Record struct {
	bytes   []byte
	reading bool
}

// Writing returns a Record that appends to b.
func Writing(b []byte) Record { return Record{bytes: b} }

// Reading returns one that reads what another's Bytes gave.
func Reading(b []byte) Record { return Record{bytes: b, reading: true} }

// Bytes returns what has been written, or is left to read.
func (r *Record) Bytes() []byte { return r.bytes }

type integer interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32
}

// Number writes or reads each of the values.
func Number[T integer](r *Record, values ...*T) {
	for _, v := range values {
		if r.reading {
			n, length := binary.Varint(r.bytes)
			*v, r.bytes = T(n), r.bytes[length:]
		} else {
			r.bytes = binary.AppendVarint(r.bytes, int64(*v))
		}
	}
}

// Flag writes or reads up to 32 flags.
func Flag(r *Record, flags ...*bool) {
	var bits uint32
	for i, f := range flags {
		if *f {
			bits |= 1 << i
		}
	}
	Number(r, &bits)
	for i, f := range flags {
		*f = bits&(1<<i) != 0
	}
}
