package sim

import (
	"bytes"

	"pepd/internal/engine/container"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

// readBatch is how many packets a processor takes at a time.
const readBatch = 64

// A Processor is what packets wait for on a gateway that is slower than its links.
type Processor struct {
	// Speed is the rate at which it takes them, or 0 if they need not wait.
	Speed units.Rate
	// Backlog is what is waiting.
	Backlog units.Bytes

	gateway *Gateway
	waiting container.Deque[waitingPacket]
	timer   container.Timer
	freeAt  units.Instant
}

type waitingPacket struct {
	data  []byte
	route datapath.Route
}

func (p *Processor) take(pkt []byte, route datapath.Route) {
	if p.Speed == 0 {
		p.gateway.forward(pkt, route)
		return
	}
	p.waiting.Push(waitingPacket{bytes.Clone(pkt), route})
	p.Backlog += units.Bytes(len(pkt))
	p.gateway.world.timers.Set(&p.timer, p, p.freeAt)
}

// Wake implements container.Waker.
func (p *Processor) Wake(now units.Instant) {
	before := p.Backlog
	for range min(readBatch, p.waiting.Len()) {
		pkt := p.waiting.Pop()
		p.Backlog -= units.Bytes(len(pkt.data))
		p.gateway.forward(pkt.data, pkt.route)
	}
	if p.freeAt = now.Add(p.Speed.TimeFor(before - p.Backlog)); p.Backlog > 0 {
		p.gateway.world.timers.Set(&p.timer, p, p.freeAt)
	}
}
