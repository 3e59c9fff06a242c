package splitter

import (
	"time"

	"pepd/internal/engine/container"
	"pepd/internal/engine/units"
)

// When the processor is slower than the links, all that the windows allow ends up waiting to be read. Every flow is
// delayed by that backlog, a radio's controller takes it for the radio's queue, and the flows' packets come mixed,
// so that each needs an ACK of its own. So the bulk flows' windows then open in turn, as fast as the backlog is read.

const (
	// Every waiting window has its turn in about a turnRound. That is short of any timer of its sender's.
	turnRound = 32 * time.Millisecond
	// The backlog is kept to what is read in backlogTime, or to minBacklog. More would leave the cache.
	backlogTime, minBacklog = time.Millisecond, 256 * units.KiB
	// A processor that needs more than slowTime for that is slow, and its backlog is kept to that time, or to leastBacklog.
	slowTime, leastBacklog = 16 * time.Millisecond, 16 * units.KiB
	// Windows open at maxGain times the rate of reading with no backlog, and at that rate with just that much. They
	// never do at less than minGain, or a distant sender's data would come in waves.
	minGain, maxGain = 0.75, 2
	// idleTurn is how long the windows wait while no packet comes.
	idleTurn = backlogTime / 3
	// Turns outlast a lull of turnsLinger. Windows that opened in it could not be taken back, and would keep a backlog for seconds.
	turnsLinger = 8 * turnRound
	// Fewer than minFlows hardly mix, and their senders do better with all of their windows. On a slow processor
	// even one keeps every other flow waiting.
	minFlows = 3
	// freeBytes is what a host may send before it has to take turns.
	freeBytes = 4 * startBuffer
)

// turns is the line of legs whose receive windows could open.
type turns struct {
	waiting container.Deque[*leg]
	on      bool
	until   units.Instant // on at least

	read   units.Bytes // since the last Flush
	left   units.Bytes // still to be read
	recent units.Bytes // in about the last turnRound
	at     units.Instant
	credit units.Bytes // how far windows may open, or have gone beyond that

	readAt units.Instant // when the batch in hand began
	lack   units.Bytes   // by how much what is read in slowTime falls short of minBacklog
}

// count takes a packet of the batch in hand.
func (t *turns) count(now units.Instant, n units.Bytes) {
	if t.read == 0 {
		t.readAt = now
	}
	t.read += n
}

// timeBatch learns the processor's speed from a batch that ends now. One alone counts for little, as another program may have had the core.
func (t *turns) timeBatch(now units.Instant) {
	const memory, mostWeight, shortBatch = 32 * units.KiB, 0.5, 100 * time.Microsecond
	if t.read == 0 {
		return
	}
	least := minBacklog - t.lack
	took := now.Sub(t.readAt)
	sample := t.read.Scale(float64(slowTime) / float64(max(took, time.Microsecond)))
	if took < shortBatch {
		sample = max(sample, least) // its packets may only have been small
	}
	step := min(max(sample-least, -least/2), least).Scale(min(float64(t.read)/float64(memory), mostWeight))
	t.lack = min(max(t.lack-step, 0), minBacklog-leastBacklog)
}

// SetBacklog says how much is left waiting after the packets that the next Flush follows.
func (s *Splitter) SetBacklog(n units.Bytes) { s.turns.left = n }

// give has as many windows open as the backlog leaves room for, and returns how many those are.
// heard is the number of flows that have had a packet since the last call.
func (t *turns) give(now units.Instant, heard int) (given int64) {
	t.timeBatch(now)
	elapsed, least := now.Sub(t.at), minBacklog-t.lack
	backlog := t.read + t.left
	t.recent = (t.recent + t.read).Scale(float64(turnRound) / float64(turnRound+elapsed))
	t.read, t.at = 0, now
	if !t.on && backlog <= least {
		return 0
	}
	rate := max(t.recent, least).Per(turnRound)
	target := max(rate.Over(backlogTime), least)
	crowd := max(heard, t.waiting.Len()) >= minFlows || least < minBacklog/2
	if crowd && backlog > target {
		t.until = now.Add(turnsLinger)
	}
	if t.on = now < t.until || crowd && t.waiting.Len() > 0; !t.on {
		for t.credit = 0; t.waiting.Len() > 0; {
			t.next()
		}
		return 0
	}
	gain := max(maxGain-(maxGain-1)*float64(backlog)/float64(target), minGain)
	t.credit = min(t.credit, 0) + min(rate.Over(elapsed).Scale(gain), target)
	share := min(t.recent/units.Bytes(max(1, t.waiting.Len())), target)
	for t.credit > 0 && t.waiting.Len() > 0 {
		if g := t.next(); g != nil {
			n := min(g.conn.Wanted(), max(share, g.flow.bulk()))
			g.conn.Extend(n)
			t.credit -= n
			given++
		}
	}
	return given
}

// next takes the first leg out of the line, and has this Flush look at it. It returns nil if its flow has ended.
func (t *turns) next() *leg {
	g := t.waiting.Pop()
	if g.inLine = false; g.flow.state == ended {
		return nil
	}
	g.flow.touch()
	return g
}

// ration holds the leg's window while windows take turns, and puts it in line if it could open further.
func (t *turns) ration(g *leg) {
	g.conn.Ration(t.on && g.conn.Stats().BytesReceived >= freeBytes)
	if !g.inLine && g.conn.Wanted() > 0 {
		g.inLine = true
		t.waiting.Push(g)
	}
}

func (t *turns) deadline() units.Instant {
	if t.waiting.Len() == 0 {
		return units.Never
	}
	return t.at.Add(idleTurn * time.Duration(minBacklog/(minBacklog-t.lack)))
}
