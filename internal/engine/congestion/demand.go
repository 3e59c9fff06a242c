package congestion

import (
	"time"

	"pepd/internal/engine/units"
)

// While all that waits for a path is answers of up to shortAnswer, as a page's objects are, its default target
// is so many times longer, up to a limit. Their queue does not stand, and airtime lost at each rise of the rate would add to their time.
const shortAnswer, shortAnswerTargets, maxShortAnswerTarget = 128 * units.KiB, 3, 110 * time.Millisecond

// onOffTarget is the default target of on-off traffic that has its link to itself. Nobody waits behind that queue.
const onOffTarget = 250 * time.Millisecond

// demand is the kind of data that has waited for a path within meanMemory.
type demand struct {
	shortUntil, longUntil units.Instant
	short                 bool // and nothing else
	onOff                 bool
}

func (d *demand) note(now units.Instant, answer units.Bytes) {
	if answer > shortAnswer {
		d.longUntil = now.Add(meanMemory)
	} else {
		d.shortUntil = now.Add(meanMemory)
	}
	d.update(now)
}

func (d *demand) update(now units.Instant) { d.short = now < d.shortUntil && now >= d.longUntil }

func (d *demand) target(usual time.Duration) time.Duration {
	switch {
	case d.onOff:
		return onOffTarget
	case d.short:
		return min(shortAnswerTargets*usual, maxShortAnswerTarget)
	}
	return usual
}

func (d *Delay) hasOnOffTarget() bool { return d.demand.onOff && d.target == 0 }

// longQueue reports whether on-off traffic keeps one. That covers a longer path too, so a drain would only idle the link.
func (d *Delay) longQueue() bool {
	return d.hasOnOffTarget() && d.margin() > 2*usualTarget
}
