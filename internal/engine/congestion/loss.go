package congestion

import (
	"math"
	"time"
)

const (
	// lossMemory is the time over which the evidence on loss fades.
	lossMemory = 20 * time.Second
	// leastEvidence is how many packets' worth on the radio's own loss is kept
	// regardless. The queue of cross traffic may never let it be renewed.
	leastEvidence = 500
)

// A tally counts packets, and how many of them were lost.
type tally struct{ packets, lost float64 }

func (t *tally) add(delivered, lost float64) {
	t.packets, t.lost = t.packets+delivered+lost, t.lost+lost
}

func (t tally) share() float64 { return t.lost / max(t.packets, 1) }

// exceeds reports whether t lost more than chance would at rate, by the given
// number of standard deviations.
func (t tally) exceeds(rate, deviations float64) bool {
	expected := t.packets * rate
	return t.lost > expected+deviations*math.Sqrt(expected)+0.5
}

func (t tally) plus(u tally) tally { return tally{t.packets + u.packets, t.lost + u.lost} }

func (t tally) scale(by float64) tally { return tally{t.packets * by, t.lost * by} }

// A queueMet is how long a queue a packet has met.
type queueMet uint8

const (
	noQueue   queueMet = iota
	someQueue          // too short to overflow, but an AQM may drop from it
	longQueue
)

// lossClassifier tells the radio's own loss from that of a full queue. The first
// falls on all packets alike; the second only on those that met a long queue.
type lossClassifier struct {
	short, middle, long tally // by the queue that the packets met
	round               tally // this round's part of long
}

func (j *lossClassifier) observe(delivered, lost float64, met queueMet) {
	switch met {
	case noQueue:
		j.short.add(delivered, lost)
	case someQueue:
		j.middle.add(delivered, lost)
	case longQueue:
		j.long.add(delivered, lost)
		j.round.add(delivered, lost)
	}
}

// random returns the radio's loss rate. It starts from half a loss, since a few
// clean packets do not prove a clean link. Nor does the lack of any prove a bad
// one: behind others' queue there may never be more.
func (j *lossClassifier) random() float64 {
	const fewestPackets, highest = 16, 0.2 // beyond a fifth, loss is not taken to be the radio's
	return min((j.short.lost+0.5)/max(j.short.packets+1, fewestPackets), highest)
}

func (j *lossClassifier) all() float64 { return j.short.plus(j.middle).plus(j.long).share() }

// congested reports whether the round so far has lost packets to congestion.
func (j *lossClassifier) congested() bool {
	if j.round.lost == 0 {
		return false
	}
	// Loss that goes on behind a queue may be its doing, until enough packets have gone without one to have shown some too.
	const lasting, telling = 8, 2
	if j.long.lost >= lasting && j.short.packets*j.long.share() < telling {
		return true
	}
	// Once most loss is known to come from the queue, a single one is enough.
	rate := j.random()
	return j.long.exceeds(2*rate, 1) || j.long.exceeds(rate, 3) && j.round.exceeds(rate, 2) || j.round.exceeds(rate, 8)
}

// endRound returns the last word of congested on a round that took d.
func (j *lossClassifier) endRound(d time.Duration) bool {
	congested := j.congested()
	keep := math.Exp(-d.Seconds() / lossMemory.Seconds())
	j.long, j.middle = j.long.scale(keep), j.middle.scale(keep)
	if j.short.packets > leastEvidence {
		j.short = j.short.scale(keep)
	}
	j.round = tally{}
	return congested
}

// overload is the loss of the last few hundred packets. It counts probes too, as a flow of single segments finds its losses by nothing else.
type overload struct{ recent tally }

func (o *overload) add(delivered, lost int) {
	const memory = 400 // packets
	if o.recent.add(float64(delivered), float64(lost)); o.recent.packets > 2*memory {
		o.recent = o.recent.scale(memory / o.recent.packets)
	}
}

// exceeds reports whether more than that share is lost, of more packets than a few first flights have.
func (o *overload) exceeds(share float64) bool {
	const packets = 150
	return o.recent.packets > packets && o.recent.share() > share
}
