package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

const (
	// A span is long enough for its rate and loss to be more than chance.
	spanRounds, spanPackets = 2, 64
	// policerGain times a policer's rate is sent into it, so that a higher rate shows.
	policerGain = 1.05
	// policerMemory bounds what a policer that has gone can cost where random loss hides that.
	policerMemory = 30 * time.Second
)

// A span is the tally of some rounds in a row.
type span struct {
	rounds    int
	length    time.Duration
	delivered units.Bytes
	packets   tally
}

func (s span) rate() units.Rate { return s.delivered.Per(s.length) }

// A policer is a bottleneck that drops and never queues, so that delay does not show it. Its loss
// is told from a radio's in that it buys no growth, and goes when no more is sent than arrives.
type policer struct {
	current, last span
	rate          units.Rate // 0 unless there seems to be one
	// What was seen as it was found, and when.
	found   span
	foundAt units.Instant
	spans   int // since then
}

// endRound takes a round, and whether it met a queue.
func (p *policer) endRound(now units.Instant, r *round, queued bool) {
	if p.rate == 0 && (queued || !r.busy) || now.Sub(p.foundAt) > policerMemory && p.rate > 0 {
		*p = policer{}
		return
	}
	s := &p.current
	s.rounds, s.length, s.delivered = s.rounds+1, s.length+r.length, s.delivered+r.delivered
	s.packets = s.packets.plus(r.packets)
	if s.rounds >= spanRounds && s.packets.packets >= spanPackets {
		p.endSpan(now, *s)
		p.current, p.last = span{}, *s
	}
}

func (p *policer) endSpan(now units.Instant, s span) {
	const outgrown = 2 // times the rate that it was found at
	switch p.spans++; {
	case p.rate == 0:
		steady := s.rate() < p.last.rate().Scale(policerGain) && s.rate() > p.last.rate().Scale(slowdown)
		if steady && min(s.packets.share(), p.last.packets.share()) > heavyLoss {
			p.rate, p.found, p.foundAt, p.spans = max(s.rate(), p.last.rate()), s, now, 0
		}
	case p.spans == 1: // partly sent before the limit
	case s.packets.exceeds(p.found.packets.share()/2, 1), s.rate() > p.found.rate().Scale(outgrown):
		p.rate = 0
	default:
		p.rate = max(p.rate, s.rate())
	}
}

// limit returns the pace that stands in for the one given.
func (p *policer) limit(pace units.Rate) units.Rate {
	if p.rate == 0 {
		return pace
	}
	return min(pace, p.rate.Scale(policerGain))
}
