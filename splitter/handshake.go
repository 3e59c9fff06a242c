package splitter

import (
	"container/list"
	"errors"
	"net/netip"
	"time"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// minMSS is the least that Linux itself accepts. Below it the options leave next
// to no room for data.
const minMSS = 88

// A hostSYN is one host's half of a handshake.
type hostSYN struct {
	ip       packet.IP
	header   packet.Header
	route    datapath.Route
	at       units.Instant
	repeated bool
}

// record takes the latest copy of a SYN, since its timestamp is the one that the
// other host will remember.
func (h *hostSYN) record(now units.Instant, p *packet.Packet, route datapath.Route, repeated bool) {
	*h = hostSYN{p.IP, p.Header, route, now, repeated}
}

// rtt returns the time from h to its answer, or 0 if that is ambiguous.
func (h *hostSYN) rtt(answeredAt units.Instant) time.Duration {
	if h.repeated {
		return 0
	}
	return max(answeredAt.Sub(h.at), time.Microsecond)
}

// A handshake is a connection on its way to being split, or known not to be.
type handshake struct {
	client, server hostSYN
	synEnd         packet.Seq // after any Fast Open data
	early          []earlySegment
	serverRTT      time.Duration
	answered       bool
	refusal        datapath.Reason
	place          *list.Element
	opener         netip.Addr // valid once the handshake is among the aged
}

// input takes a packet of no split flow. If it completes a handshake, input
// splits the flow and returns the sender's leg.
func (t *handshakes) input(now units.Instant, p *packet.Packet, route datapath.Route) *leg {
	h := t.byTuple[p.Tuple]
	switch {
	case p.Flags&(packet.SYN|packet.ACK|packet.RST) == packet.SYN:
		t.onSYN(now, h, p, route)
	case p.Flags&(packet.SYN|packet.RST) == packet.SYN:
		t.onSYNACK(now, h, p, route)
	case h == nil || h.refusal != "":
		t.s.stray(p, route)
	case h.answered && h.isEarly(p):
		t.keepEarly(now, h, p.Segment)
	case h.answered:
		return t.onACK(now, h, p)
	}
	return nil
}

func (t *handshakes) onSYN(now units.Instant, h *handshake, p *packet.Packet, route datapath.Route) {
	repeated := h != nil && h.client.ip.Tuple == p.Tuple && h.client.header.Seq == p.Seq
	if !repeated {
		if h != nil {
			if h.answered && h.refusal == "" {
				t.s.net.Release(h.server.ip.Tuple) // it may be alive, in another zone
			}
			t.remove(h)
		}
		h = &handshake{synEnd: p.End()}
		t.add(now, p.Tuple, h)
	}
	if repeated && (p.Options != h.client.header.Options || p.Flags != h.client.header.Flags) {
		// A host that hears nothing may try again with less. The SYN-ACK shows
		// which offer was taken, so the fuller one is kept.
		if h.client.repeated = true; p.Options.Has(packet.OptTimestamps) {
			h.client.header.TSVal = p.TSVal // see record
		}
	} else {
		h.client.record(now, p, route, repeated)
	}
	if h.synEnd = h.synEnd.Max(p.End()); p.IPOptions {
		h.refusal = datapath.IPOption
	}
}

func (t *handshakes) onSYNACK(now units.Instant, own *handshake, p *packet.Packet, route datapath.Route) {
	if own != nil && own.answered && own.server.ip.Tuple == p.Tuple {
		if own.server.header.Seq == p.Seq {
			own.server.record(now, p, route, true)
			if own.refusal == "" {
				_ = t.s.net.Claim(p.Tuple) // if the entry is gone, so is the handshake
			}
		} else if own.refusal == "" {
			t.abandon(own, datapath.Handshake)
		}
		return
	}
	opposite, err := t.s.net.Opposite(p.Tuple)
	h := t.byTuple[opposite]
	switch {
	case h == nil && err != nil:
		t.s.noteUnsplit(reasonFor(err, datapath.Conntrack), p.Tuple, route)
		return
	case h == nil && now < t.fullUntil:
		t.s.noteUnsplit(datapath.HandshakeLimit, p.Tuple, route)
		return
	case h == nil:
		t.s.noteUnsplit(datapath.OneWay, p.Tuple, route)
		return
	case h.answered || !(packet.Block{Start: h.client.header.Seq, End: h.synEnd}).Has(p.Ack.Add(-1)):
		return
	}

	if own != nil {
		if own.client.header.Seq == p.Seq {
			h.refusal = datapath.Handshake // simultaneous open
		}
		t.remove(own)
	}
	h.answered, h.serverRTT = true, h.client.rtt(now)
	h.server.record(now, p, route, false)
	t.byTuple[p.Tuple] = h
	if h.refusal == "" {
		h.refusal = t.decide(h, p, err)
	}
	if h.refusal != "" {
		t.s.noteUnsplit(h.refusal, p.Tuple, route)
	} else if len(p.Payload) > 0 {
		t.keepEarly(now, h, dataOf(p))
	}
}

// decide claims the flow, or returns why it is not to be split. Options in the
// SYN alone do not count, since the server has turned them down.
func (t *handshakes) decide(h *handshake, synAck *packet.Packet, lookup error) datapath.Reason {
	s := t.s
	hosts := [2]*hostSYN{&h.client, &h.server}
	switch mss := sharedMSS(hosts); {
	case s.cfg.Select(s.match(hosts)).Bypass:
		return datapath.Policy
	case lookup != nil:
		return reasonFor(lookup, datapath.Conntrack)
	case synAck.IPOptions:
		return datapath.IPOption
	case synAck.Flags.Any(packet.AE | packet.CWR): // before the options, as it has one of its own
		return datapath.AccurateECN
	case synAck.Options.Has(packet.OptOther), synAck.Response.Function != 0, mss < minMSS, mss > synAck.IP.MSS(datapath.MaxUncut):
		return datapath.TCPOption
	case s.legs[h.client.ip.Tuple] != nil, s.legs[synAck.Tuple] != nil:
		return datapath.Overlap
	case h.client.route.In != h.server.route.Out && h.client.route.Out != h.server.route.In:
		return datapath.OneWay
	}
	if why := s.full(h.server.ip.Dst().Addr()); why != "" {
		return why
	}
	return reasonFor(s.net.Claim(synAck.Tuple), datapath.Conntrack)
}

// onACK takes the client's first packet after the SYN-ACK.
func (t *handshakes) onACK(now units.Instant, h *handshake, p *packet.Packet) *leg {
	window := packet.Block{Start: h.server.header.Ack, End: h.synEnd.Add(units.Bytes(h.server.header.Window) + 1)}
	sent := packet.Block{Start: h.server.header.Seq.Add(1), End: h.serverEnd().Add(1)}
	if p.Tuple != h.client.ip.Tuple || p.Flags&(packet.ACK|packet.RST) != packet.ACK || !sent.Has(p.Ack) || !window.Has(p.Seq) {
		t.abandon(h, datapath.Handshake)
		return nil
	}
	if why := t.s.full(h.server.ip.Dst().Addr()); why != "" {
		t.abandon(h, why)
		return nil
	}
	f, err := t.s.split(now, h)
	if err != nil {
		t.abandon(h, reasonFor(err, datapath.NoNextHop))
		return nil
	}
	t.remove(h)
	return &f.legs[0]
}

// abandon leaves a claimed flow to the kernel after all.
func (t *handshakes) abandon(h *handshake, why datapath.Reason) {
	h.refusal = why
	t.dropEarly(h)
	t.s.noteUnsplit(why, h.server.ip.Tuple, h.server.route)
	t.s.net.Release(h.server.ip.Tuple)
}

func (t *handshakes) abandonAll(why datapath.Reason) {
	for _, h := range t.byTuple {
		if h.answered && h.refusal == "" {
			t.abandon(h, why)
		}
	}
}

// reasonFor returns the Reason in err, otherwise if it has none, and "" for nil.
func reasonFor(err error, otherwise datapath.Reason) datapath.Reason {
	if err == nil {
		return ""
	}
	if why, ok := errors.AsType[datapath.Reason](err); ok {
		return why
	}
	return otherwise
}
