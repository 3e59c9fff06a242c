package intercept

import "math/bits"

// A label is one of the 128 bits that conntrack keeps for each flow beside its
// mark. Firewalls overwrite and compare whole marks, but can only add labels.
type label uint8

const labelBytes = 16

// labels are the three that a daemon uses. The other two without claimed say that the flow
// is claimed all the same, and that its packets are logged.
type labels struct {
	claimed label
	arrived [2]label // a packet has come in, by conntrack's direction
}

// labelsFor picks labels by intercept.mark's bit, so that daemons with different
// marks keep apart. The lowest 32, which people name first, stay free.
func labelsFor(mark uint32) labels {
	first := label(32 + 3*bits.TrailingZeros32(mark))
	return labels{first, [2]label{first + 1, first + 2}}
}

func (l labels) all() []byte    { return bitmap(l.claimed, l.arrived[0], l.arrived[1]) }
func (l labels) logged() []byte { return bitmap(l.arrived[:]...) }

// logs reports whether they have an entry's packets logged.
func (l labels) logs(e entry) bool {
	return !e.labelled(l.claimed) && e.labelled(l.arrived[0]) && e.labelled(l.arrived[1])
}

// claim reports whether they have them queued or logged.
func (l labels) claim(e entry) bool { return e.labelled(l.claimed) || l.logs(e) }

func bitmap(set ...label) []byte {
	b := make([]byte, labelBytes)
	for _, l := range set {
		b[l/8] |= 1 << (l % 8)
	}
	return b
}

func (l label) in(bitmap []byte) bool {
	return len(bitmap) == labelBytes && bitmap[l/8]&(1<<(l%8)) != 0
}
