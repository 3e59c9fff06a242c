package bundler

import (
	"math"
	"time"

	"pepd/internal/engine/units"
)

const (
	// Evidence fades with age and as newer packets replace it. memoryPackets is enough
	// to see cleanLoss some six times.
	memoryTime    = 30 * time.Second
	memoryPackets = 3000

	// cleanLoss is the loss rate below which a link counts as clean.
	cleanLoss = 0.002
	// residualLoss is the share of segments that may be left to retransmission.
	// Each holds up several messages, so it lies well below one in a hundred.
	residualLoss = 5e-4
	// maxCopies, of one segment, bounds the cost on a link that is all but dead.
	maxCopies = 4

	// A spare waits long enough for a burst of loss to end, and no longer.
	minSpareDelay = 3 * time.Millisecond
	maxSpareDelay = 20 * time.Millisecond
)

// Loss is what flows have learnt of a radio's own loss. Its zero value is a
// clean link.
type Loss struct {
	packets, lost float64
	// Of the segments that had a copy: how many were lost, and lost again.
	once, twice float64
	// resent is how many of them needed a retransmission all the same.
	resent float64
	at     units.Instant
}

func (l *Loss) add(now units.Instant, more Loss) {
	keep := min(1, memoryPackets/(l.packets+1))
	if age := now.Sub(l.at); age > time.Second {
		keep, l.at = keep*math.Exp(-age.Seconds()/memoryTime.Seconds()), now
	}
	l.packets, l.lost = l.packets*keep+more.packets, max(0, l.lost*keep+more.lost)
	l.once, l.twice, l.resent = l.once*keep+more.once, l.twice*keep+more.twice, l.resent*keep+more.resent
}

// Rate returns the share of packets lost.
func (l *Loss) Rate() float64 { return l.estimate(odds{}).loss }

// futile reports whether copies leave far more to retransmission than on any radio. A policer is then likely
// to be dropping them, which shows in no queue, and more of them would only take its tokens.
func (l *Loss) futile() bool {
	const share, priorPackets = 0.02, 400
	return l.resent > share*(l.packets+priorPackets)
}

// odds are the chance of losing a segment, and then of losing its next copy too.
// The second is the higher the longer the bursts are.
type odds struct{ loss, again float64 }

// estimate starts from prior, and leaves it as evidence comes in.
func (l *Loss) estimate(prior odds) odds {
	const priorPackets, priorLosses = 50, 30 // what the prior weighs; one early loss must not decide
	loss := (l.lost + priorPackets*prior.loss) / (l.packets + priorPackets)
	again := (l.twice + priorLosses*max(prior.again, loss)) / (l.once + priorLosses)
	// Chance alone makes the second figure stray from the first.
	again -= 2 * math.Sqrt(loss/(l.once+priorLosses))
	return odds{loss, min(max(again, loss), 0.9)}
}

// copies returns how many copies a segment needs on average.
func (o odds) copies() float64 {
	if o.loss < cleanLoss {
		return 0
	}
	return min(max(1, math.Log(residualLoss/o.loss)/math.Log(o.again)), maxCopies)
}

func (o odds) spareDelay() time.Duration {
	const perShare = 80 * time.Millisecond // so bursts that take a fifth more of the copies get about the longest wait
	return min(minSpareDelay+time.Duration((o.again-o.loss)*float64(perShare)), maxSpareDelay)
}
