package splitter

import (
	"bytes"
	"time"

	"pepd/internal/engine/container"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/passive"
	"pepd/internal/engine/units"
)

// A watched flow has been handed back and is still claimed. Its packets pass as they are.
//
// It can be split again at a moment when each host has had all that the other has sent. To
// bring that about, new data is kept back until the old has been acknowledged. That takes a
// round trip, and the flow then begins with what was kept. If data was lost on its way here, its
// repeat has the sender's whole queue to cross. So a flow first gets two round trips to repair that, as its
// sender would otherwise hear nothing for so long, and send all again.

// resumeTime, with four round trips, bounds the wait. The flow is then left to the kernel, and its hosts repeat what was kept.
const resumeTime = 5 * time.Second

type watchedFlow struct {
	s     *Splitter
	hosts [2]watchedHost // the client, then the server
	rtts  [2]time.Duration
	timer container.Timer
	fins  [2]bool // that have passed
	// These are set while it waits to be split.
	repairUntil, waitingUntil units.Instant
}

type watchedHost struct {
	flow     *watchedFlow
	syn      hostSYN // with its latest timestamp and route
	observer *observer
	shift    uint8
	leastTTL uint8

	end       packet.Seq // of what has passed of its data
	gapEnd    packet.Seq // of the last gap in that, or else what has been acknowledged
	ack, edge packet.Seq // the latest of its own
	kept      []earlySegment
}

// handBackToWatch is handBack, after which the flow is watched.
func (f *flow) handBackToWatch(now units.Instant) {
	if f.state == splitting && len(f.s.watched) < 2*f.s.cfg.Limits.Flows {
		f.handBack(now)
		f.toWatch = true
	}
}

// watch goes on with a flow that is leaving, and reports whether it can.
func (f *flow) watch() bool {
	syns, ok := parseNote(f.held.Note())
	if !ok {
		return false
	}
	w := &watchedFlow{s: f.s}
	for i := range f.legs {
		g := &f.legs[i]
		h := &w.hosts[i]
		*h = watchedHost{
			flow: w, syn: *syns[i], observer: g.observer, leastTTL: g.leastTTL,
			end: g.in.End(), gapEnd: g.in.End(), ack: g.other.in.End(), edge: g.conn.PeerEdge(),
		}
		if g.conn.Terms().Scaling {
			h.shift = h.syn.header.WindowScale
		}
		h.syn.header.TSVal, h.syn.route.In, h.syn.route.Out = g.other.conn.Clock(), g.arrivesBy, g.other.way.Device
		w.rtts[i], w.fins[i], f.s.watched[h.syn.ip.Tuple] = g.conn.MinRTT(), g.in.Finished(), h
		if g.observer != nil {
			g.observer.Treat(f.s.now, g.observer.Link(), passive.Watched)
			g.observer = nil
		}
	}
	if f.s.comparison.arm != passive.Watched {
		f.s.timers.Set(&w.timer, w, f.s.now) // its turn has passed meanwhile
	}
	return true
}

func (s *Splitter) eachWatched(do func(*watchedFlow)) {
	for _, h := range s.watched {
		if h == &h.flow.hosts[0] {
			do(h.flow)
		}
	}
}

func (w *watchedFlow) resuming() bool { return w.s.comparison.arm != passive.Watched }

// turn acts on the comparison's new turn.
func (w *watchedFlow) turn(now units.Instant) {
	if !w.resuming() && w.waitingUntil != 0 {
		w.release() // it has had a whole turn
	} else if w.resuming() && w.waitingUntil == 0 {
		rtt := w.hosts[0].observer.rtt() + w.hosts[1].observer.rtt()
		w.repairUntil, w.waitingUntil = now.Add(2*rtt), now.Add(resumeTime+4*rtt)
		w.s.timers.Set(&w.timer, w, w.waitingUntil)
		w.resume(now)
	}
}

// Wake implements container.Waker.
func (w *watchedFlow) Wake(now units.Instant) {
	if w.waitingUntil == 0 {
		w.turn(now)
	} else {
		w.release()
	}
}

// input takes a packet of the host's.
func (h *watchedHost) input(now units.Instant, p *packet.Packet, a *datapath.Arrival) datapath.Verdict {
	w, i := h.flow, 0
	if h != &w.hosts[0] {
		i = 1
	}
	other := &w.hosts[1-i]
	h.observer.see(now, passive.Inbound, p)
	if p.Flags&(packet.ACK|packet.RST|packet.SYN) != packet.ACK || p.Ack.After(other.end.Add(1)) || p.Seq.After(other.edge.Max(h.end).Add(1)) ||
		a.Cut || p.TTL < h.leastTTL || p.IPOptions || p.Options.Has(packet.OptOther) {
		w.release()
		return datapath.Pass
	}
	// What is old may as well be forged, and says nothing of its host.
	if !p.Ack.Before(h.ack) && !p.End().Before(other.ack) {
		h.ack, h.edge, h.syn.route = p.Ack, p.Ack.Add(units.Bytes(p.Window)<<h.shift), a.Route
		if p.Options.Has(packet.OptTimestamps) && h.syn.header.TSVal.Before(p.TSVal) {
			h.syn.header.TSVal = p.TSVal
		}
	}
	verdict := datapath.Pass
	h.gapEnd = h.gapEnd.Max(other.ack)
	repairing := now < w.repairUntil && other.ack.Before(h.gapEnd) && len(h.kept) == 0
	// One that repeats old data beside new must pass, or the old might never arrive.
	if fresh := p.End() != p.Seq && p.End().After(h.end); fresh && w.waitingUntil != 0 && !repairing && !p.Seq.Before(h.end) {
		h.keep(now, p.Segment)
		verdict = datapath.Drop
	} else {
		if other.observer.see(now, passive.Outbound, p); fresh {
			if p.Seq.After(h.end) {
				h.gapEnd = p.Seq
			}
			h.end = p.Seq.Add(units.Bytes(len(p.Payload)))
		}
		w.fins[i] = w.fins[i] || p.Flags.Any(packet.FIN)
	}
	if w.waitingUntil != 0 {
		w.resume(now)
	} else if w.fins == [2]bool{true, true} && h.ack.After(other.end) && other.ack.After(h.end) {
		w.release()
	}
	return verdict
}

// keep makes a copy if there is room. If not, the segment is lost as on any full queue.
func (h *watchedHost) keep(now units.Instant, seg packet.Segment) {
	s, size := h.flow.s, units.Bytes(len(seg.Payload))+earlyOverhead
	if s.kept+size <= s.cfg.Limits.Memory.Scale(earlyShare) {
		seg.Payload = bytes.Clone(seg.Payload)
		h.kept, s.kept = append(h.kept, earlySegment{seg, now}), s.kept+size
	}
}

// resume splits the flow again if the moment has come.
func (w *watchedFlow) resume(now units.Instant) {
	s, client, server := w.s, &w.hosts[0], &w.hosts[1]
	syns := [2]*hostSYN{&client.syn, &server.syn}
	switch {
	case w.fins != [2]bool{}:
		w.release()
		return
	case client.ack != server.end || server.ack != client.end:
		return
	case s.full(server.syn.ip.Dst().Addr()) != "" || s.cfg.Select(s.match(syns)).Bypass || s.net.Lapsed(server.syn.ip.Tuple):
		w.release()
		return
	}
	f, _ := s.newFlow(now, syns) // if a way is in doubt, the next packet shows it
	if !s.pool.Open(&f.held, describe(syns), [2]packet.Seq{client.end, server.end}, &f.client.memory) {
		w.release()
		return
	}
	f.start(now, syns, w.rtts)
	for i := range f.legs {
		f.legs[i].conn.Resume(w.hosts[1-i].edge, w.hosts[i].edge)
		f.legs[i].observer, f.legs[i].meter = w.hosts[i].observer, newMeter(now)
	}
	for i := range f.legs {
		g, h := &f.legs[i], &w.hosts[i]
		for _, kept := range h.kept {
			// Bare ACKs that came later have passed it.
			kept.Ack, kept.TSVal, kept.Window, kept.NumSACK = h.ack, h.syn.header.TSVal, uint16(h.edge.Sub(h.ack)>>h.shift), 0
			g.receive(now, &kept.Segment)
		}
		g.conn.RestartSteering()
	}
	f.observe(0)
	f.touch()
	w.forget()
}

// release leaves the flow to the kernel for good.
func (w *watchedFlow) release() {
	for i := range w.hosts {
		w.hosts[i].observer.settle(w.s.now, true)
	}
	w.s.net.Release(w.hosts[1].syn.ip.Tuple)
	w.forget()
}

func (w *watchedFlow) forget() {
	w.s.timers.Stop(&w.timer)
	for i := range w.hosts {
		w.s.kept -= sizeOf(w.hosts[i].kept)
		delete(w.s.watched, w.hosts[i].syn.ip.Tuple)
	}
}
