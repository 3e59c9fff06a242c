package sim

import (
	"bytes"
	"time"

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
	// unflushed says that a batch has been read and not yet answered.
	unflushed bool
}

type waitingPacket struct {
	data  []byte
	route datapath.Route
}

// Pause gives the processor to another program for d.
func (p *Processor) Pause(d time.Duration) {
	p.freeAt = max(p.freeAt, p.gateway.world.now).Add(d)
}

func (p *Processor) take(pkt []byte, route datapath.Route) {
	if p.Speed == 0 && p.Backlog == 0 && p.gateway.world.now >= p.freeAt {
		p.gateway.forward(pkt, route)
		return
	}
	p.waiting.Push(waitingPacket{bytes.Clone(pkt), route})
	p.Backlog += units.Bytes(len(pkt))
	p.gateway.world.timers.Set(&p.timer, p, p.freeAt)
}

// Wake implements container.Waker. As in the daemon, nothing is sent and no timer runs until a batch has ended.
func (p *Processor) Wake(now units.Instant) {
	if now < p.freeAt {
		p.gateway.world.timers.Set(&p.timer, p, p.freeAt)
		return
	}
	if p.unflushed {
		p.gateway.flush()
	}
	before := p.Backlog
	for range min(readBatch, p.waiting.Len()) {
		pkt := p.waiting.Pop()
		p.Backlog -= units.Bytes(len(pkt.data))
		p.gateway.forward(pkt.data, pkt.route)
	}
	if p.unflushed = true; p.Speed > 0 {
		p.freeAt = now.Add(p.Speed.TimeFor(before - p.Backlog))
	}
	if p.Backlog > 0 {
		p.gateway.world.timers.Set(&p.timer, p, p.freeAt)
	}
}
