package datapath

import "pepd/internal/engine/units"

// SplitBytes is what split flows have put on a radio, in IP bytes.
type SplitBytes struct{ Sent, Received Carried }

// Carried is one direction of that. Acks are the segments without data.
type Carried struct{ All, Acks units.Bytes }

// Plus returns the sum of both.
func (b SplitBytes) Plus(o SplitBytes) SplitBytes {
	return SplitBytes{b.Sent.plus(o.Sent), b.Received.plus(o.Received)}
}

func (c Carried) plus(o Carried) Carried { return Carried{c.All + o.All, c.Acks + o.Acks} }

// A RadioTotal adds a packet loop's new bytes to those of all loops on one radio, and returns the sum. Without it, each would take
// the others' flows for cross traffic, and three that match each other overflow any queue.
type RadioTotal func(SplitBytes) SplitBytes

// A SharedNetwork is a Network that several packet loops serve.
type SharedNetwork interface {
	Network
	// RadioTotal returns that of a link's radio, which is one of its ports or 0.
	RadioTotal(link string, port Interface) RadioTotal
}
