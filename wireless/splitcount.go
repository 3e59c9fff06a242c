package wireless

import (
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

// A splitCount is what split flows have put on a link.
type splitCount struct {
	all, fresh datapath.SplitBytes // the latter is this loop's, and not yet in the former
	total      datapath.RadioTotal // nil if there is no other loop
}

func (c *splitCount) update() {
	if c.total != nil {
		c.all = c.total(c.fresh)
	} else {
		c.all = c.all.Plus(c.fresh)
	}
	c.fresh = datapath.SplitBytes{}
}

// count adds a packet with n bytes of data, in that many segments.
func count(c *datapath.Carried, n units.Bytes, segments int) {
	if c.All += n + units.Bytes(segments)*headerBytes; n == 0 {
		c.Acks += headerBytes
	}
}
