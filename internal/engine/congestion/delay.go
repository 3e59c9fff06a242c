package congestion

import (
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// Delay keeps in flight what the path delivers in its idle round trip plus an allowance:
//
//	window = rate × (idle round trip + reverse queue + allowance + 2 × shortfall) + a few segments
//
// docs/controller.md has the whole law, and the reasons.
type Delay struct {
	model
	target time.Duration // 0 for the default
	hint   units.Rate
	// assumedRTT stands in until one has been measured.
	assumedRTT time.Duration

	phase       phase
	rounds      int        // ended in this phase
	quietRounds int        // in a row: without growth in a search, or else without a queue
	reference   units.Rate // that a search's growth is judged against
	measured    bool       // a search has ended
	calmRounds  int        // since the last one with congestion
	backoff     float64    // the share of our usual queue that the buffer has room for

	agreement agreement
	order     Order
	overload  overload
	service   serviceClock
	stride    stride
	twoWay    bool // bulk data comes the other way too
	// paused is the share of the time that the rate leaves out. If that passed for jitter, which goes with the
	// round trip, each queue would call for a longer one.
	paused float64
	// heldUntil is the end of the last drain or regrowth, in which the window and not the link set the rate.
	heldUntil units.Instant

	demand  demand
	check   minRTTCheck
	cross   crossTraffic
	policer policer

	initial, cwnd units.Bytes
	// After SetWindows, the window is held while the flow that set it recovers, and then grows back.
	held, regrowing bool
	startRate       units.Rate
	granted         units.Rate // the pace of a search, until the path has borne it out or not
	final           bool
}

type phase uint8

const (
	search phase = iota // double the window each round, until the link is full
	track               // follow the law
	drain               // hold back, to see the round trip without our queue
)

const (
	// From a loss of lossyLink on, a window should have lossySegments to outlast a burst of it.
	lossyLink, lossySegments = 0.002, 16
	// searchGain, 4 ln 2, is the pace that doubles the rate in each round.
	searchGain = 2.77
	// A rate that is searchGrowth times the last round's has grown.
	searchGrowth = 1.25
	// The pace is at least paceLead above the rate. That builds a queue within each round, so it is cut like the rest.
	paceLead = 0.25
	// decisiveRounds in a row, without a queue or without growth, are more than chance.
	decisiveRounds = 3
	// heavyLoss is a share of packets that a radio does not lose at random.
	heavyLoss = 0.15
	// The queue is cut as CUBIC cuts its window, and is back within some ten rounds.
	minBackoff, backoffRecovery = 0.1, 0.05
	// settleRounds is how long congestion is remembered.
	settleRounds = 8
)

// NewDelay returns a controller that is about to search for the path's rate.
func NewDelay(now units.Instant, s Start) *Delay {
	iw := s.initialWindow()
	d := &Delay{
		model:  model{rateFilter: rateFilter{mss: s.MSS, jitter: initialJitter}, minRTT: s.RTT, current: round{start: now}},
		target: s.DelayTarget, hint: s.Rate, assumedRTT: s.pacingRTT(), calmRounds: settleRounds, backoff: 1, check: minRTTCheck{at: now},
		initial: iw, cwnd: iw, startRate: iw.Per(max(s.pacingRTT(), time.Millisecond)).Scale(searchGain),
	}
	if s.Guessed {
		// A flow that has moved here comes with a backlog, and would fill a small buffer with any jitter assumed.
		d.minRTT, d.jitter = 0, 0
	}
	return d
}

// OnAck implements Controller.
func (d *Delay) OnAck(a *Ack) {
	served := d.service.advance(a, d.rate, d.mss)
	d.overload.add(a.Packets, a.Lost)
	if a.RTT > 0 {
		d.order.Arrived(a.Now, a.RTT)
		a.Reverse = d.reverse.observe(a.Now, a.Reverse, d.allowance(), d.twoWay)
	}
	if d.observe(a, d.cross.rate, d.phase == drain && d.rounds > 0 && d.check.trial != larger) {
		d.endRound(a.Now)
	}
	if d.stride.observe(a); a.RTT > 0 {
		d.check.lowestRTT = lowest(d.check.lowestRTT, d.forwardRTT(a))
	}
	d.check.starved = d.check.starved || a.AppLimited
	earned := a.Delivered
	if d.held = d.held && a.Recovering; d.held {
		earned = 0
	}
	switch d.phase {
	case search:
		d.rate, d.rateAt = max(d.rate, a.Rate), a.Now
		d.grow(earned)
	case track:
		// A window that is still growing back says nothing of the link, unless it meets a queue.
		if d.regrowing = d.regrowing && d.cwnd < d.law() && !d.rising(); d.regrowing {
			d.resumedAt, d.heldUntil = a.Now, a.Now
		}
		d.follow(a, served)
		d.cwnd = max(min(d.cwnd+earned, d.law()), d.cross.window(d.recentRTTs[0]+d.reverse.delay))
	case drain:
		if d.rateAt = a.Now; d.waited(a) && d.gapsAreTheLinks(a) && !d.cross.competing {
			d.rate = serviceRate(d.rate, a.Delivered, served, d.minRTT)
			if d.check.trial != larger {
				d.cwnd = min(d.cwnd, d.law()) // in a fade, its two rounds take seconds
			}
		}
	}
}

// waited reports whether an ACK's data has met a longer queue than the law allows. The link has then set the rate,
// although the window held back.
func (d *Delay) waited(a *Ack) bool {
	return a.RTT-a.Reverse > d.idleRTT()+d.allowance()+d.packetTime()
}

// follow moves the rate by the time in which the link has served an ACK's data. Gaps that come of a lack of data or of heavy
// loss are not the link's, so it then goes by what a whole round trip has delivered. Our own holding back counts for nothing.
func (d *Delay) follow(a *Ack, served time.Duration) {
	s := rateSample{a.Now, a.RateSince, a.Rate, d.recentRTTs[0], d.minRTT, d.starved(a)}
	if !d.gapsAreTheLinks(a) || a.RateSince < d.heldUntil && !d.waited(a) {
		d.smooth(s)
		return
	}
	s.rate = a.AckRate // or each step of the window would pass for jitter, and call for the next
	elapsed := d.observeJitter(s, d.rate.Scale(1-max(0, d.paused)))
	if a.Now >= d.service.pausingUntil {
		d.paused = 0
	} else if elapsed > 0 && d.rate > 0 {
		d.paused += (max(-1, 1-float64(s.rate)/float64(d.rate)) - d.paused) * weight(elapsed, jitterMemory)
	}
	d.rate = serviceRate(d.rate, a.Delivered, served, d.minRTT)
}

func (d *Delay) gapsAreTheLinks(a *Ack) bool {
	return !d.starved(a) && !d.last.overflowed() && !d.current.overflowed()
}

func (d *Delay) starved(a *Ack) bool { return a.AppLimited && !d.ownQueue(a.InFlight) }

// ownQueue reports whether what is in flight keeps a longer queue than the law allows. The link then has
// data enough, although a window that is too large has room for more.
func (d *Delay) ownQueue(inFlight units.Bytes) bool {
	const bulkSegments = 16
	return inFlight >= bulkSegments*d.mss && !d.cross.competing && slices.Min(d.recentRTTs[:]) > d.idleRTT()+d.allowance()
}

// grow is slow start, as far as deliveries bear it out.
func (d *Delay) grow(earned units.Bytes) {
	limit := max(d.rate, d.granted).Over(2*max(d.idleRTT()+d.reverse.delay, shortestRound)) + d.initial + d.opened()
	if d.rising() {
		// The link may be full. Grow gently until the round shows whether it is.
		limit = max(max(d.initial, d.rate.Over(d.idleRTT()).Scale(1.5)+2*d.mss)+d.opened().Scale(d.idleShare()), d.law())
		d.cwnd = min(d.cwnd, limit)
	}
	if d.current.overflowed() {
		limit = d.law()
		d.cwnd = min(d.cwnd, limit)
	}
	if d.cwnd < limit {
		d.cwnd += earned
	}
}

func (d *Delay) enter(p phase) { d.phase, d.rounds, d.quietRounds = p, 0, 0 }

func (d *Delay) endRound(now units.Instant) {
	d.rounds++
	d.idle.endRound(d.last.length, d.minRTT+d.coveredDelay())
	d.demand.update(now)
	d.idle.masked = d.twoWayUnstamped()
	d.backoff = min(d.backoff+backoffRecovery, 1)
	if d.calmRounds++; d.last.congested {
		d.calmRounds, d.backoff = 0, max(d.backoff*cubicBeta, minBackoff)
	}
	d.cross.endRound(&d.last, d.rate, d.idleRTT()+d.allowance(), d.mss)
	d.policer.endRound(now, &d.last, d.last.rtts.samples > 0 && !d.empty())
	switch d.phase {
	case search:
		d.checkFull()
	case track:
		d.checkEmpty()
		d.checkMinRTT(now)
	case drain:
		d.endDrain(now)
	}
}

// checkFull ends a search at a queue, at heavy loss, or when the rate has stopped growing.
// A grant ends it once the path has carried it, if it is all that the link is said to have.
func (d *Delay) checkFull() {
	// A rate that is more than swing times what a full link has just carried was a shaper's burst.
	const borneOut, swing = 0.8, 1.5
	switch {
	case d.rate >= d.reference.Scale(searchGrowth):
		d.reference, d.quietRounds = d.rate, 0
	case d.last.busy:
		d.quietRounds++
	}
	queue, overflow := d.last.rtts.samples > 0 && d.queued(d.last.minRTT), d.last.congested || d.last.overflowed()
	filled := (queue || overflow) && d.last.busy
	if filled {
		d.rate = min(d.rate, d.last.bestRate.Scale(swing))
	}
	full := overflow || d.quietRounds >= decisiveRounds || queue && (d.quietRounds > 0 || d.measured)
	switch {
	case d.granted == 0:
	case queue || overflow:
		d.granted, full = 0, true
	case d.rate < d.granted.Scale(borneOut):
		full = false
	case d.final || d.hint > 0 && d.granted >= d.hint.Scale(borneOut):
		d.rate, d.granted, full = max(d.rate, d.granted), 0, true
	default:
		d.granted = 0 // it was only what was asked for, what was free, or a guess
	}
	if full && d.rate > 0 {
		if rate := d.rate; !d.measured {
			if filled {
				rate = d.last.bestRate
			}
			d.mean = meanRate{rate.Over(d.last.length), d.last.length}
		}
		d.measured, d.startRate = true, 0
		d.enter(track)
	}
}

// empty reports whether the last round met hardly any of the queue that the law should keep.
func (d *Delay) empty() bool {
	return d.last.rtts.samples > 0 && d.last.meanRTT() < d.idleRTT()+max(d.allowance()/3, d.rate.TimeFor(d.mss)/2)
}

// checkEmpty searches again if the window has built hardly any queue for some rounds. Where those are
// short it waits twice as many: the law mostly catches up by itself, and a search overshoots.
func (d *Delay) checkEmpty() {
	if d.quietRounds++; !d.empty() || !d.last.busy || d.calmRounds < settleRounds || d.loss.random() > heavyLoss {
		d.quietRounds = 0
	}
	if d.quietRounds >= 2*decisiveRounds || d.quietRounds >= decisiveRounds && d.minRTT > rateMemory {
		d.reference = d.rate
		d.enter(search)
	}
}

// SetCrossTraffic says what else is being sent into the path's link.
func (d *Delay) SetCrossTraffic(rate CrossRates) { d.cross.set(rate) }

// SetTwoWay says whether bulk data comes the other way too.
func (d *Delay) SetTwoWay(is bool) { d.twoWay = is }

// SetOnOff says whether on-off traffic has the link to itself.
func (d *Delay) SetOnOff(is bool) { d.demand.onOff = is }

// Backlog says that a flow has data waiting, and what that comes to with all that it has sent since it was last asked.
func (d *Delay) Backlog(now units.Instant, answer units.Bytes) { d.demand.note(now, answer) }

// Competing reports whether cross traffic keeps a queue.
func (d *Delay) Competing() bool { return d.cross.competing }

// MinRTT returns the lowest round trip, or 0.
func (d *Delay) MinRTT() time.Duration { return d.minRTT }

// An Estimate is what is known of a path.
type Estimate struct {
	Rate units.Rate // 0 until there has been enough data to find it
	// Train is a guess at it, from how the first flight's ACKs were spaced, or 0.
	Train units.Rate
	RTT   time.Duration
	// Queue is the delay that even the quickest packet has met lately, and MeanQueue that of all in the last round.
	Queue, MeanQueue time.Duration
	// Sure says that Queue is not the doing of delayed ACKs, nor of jitter.
	Sure bool
	// Loss is the share of packets lost lately, for whatever cause.
	Loss float64
	// Congested says that a queue has overflowed lately, that cross traffic keeps one, or that a policer seems to drop much.
	Congested bool
}

// Estimate returns what has been measured.
func (d *Delay) Estimate() Estimate {
	e := Estimate{
		Train: d.train.rate, RTT: d.minRTT, Queue: max(0, d.standingRTT.get()-d.idleRTT()), MeanQueue: max(0, d.last.meanRTT()-d.minRTT),
		Sure: d.latestAt.Sub(d.promptAt) <= d.standingPeriod() && !d.idle.spacing.bunched(), Loss: d.loss.all(),
		Congested: d.cross.competing || d.calmRounds < settleRounds || d.overload.exceeds(maxHeadroom),
	}
	if d.measured {
		e.Rate = d.mean.rate()
	}
	return e
}

// SendRate returns about how fast the path is sent into, while it has data.
func (d *Delay) SendRate() units.Rate {
	if d.phase != search {
		return d.rate
	}
	rate, _ := d.Pacing()
	return rate
}

// overdraft says after what silence, and then how often, a full window may be exceeded. One
// burst of loss can take all of a small window or its ACKs, which would cost a timeout.
func (d *Delay) overdraft(inFlight units.Bytes) (silence, gap time.Duration, allowed bool) {
	most := lossySegments * d.mss
	if d.loss.short.lost == 0 && d.rate.TimeFor(most) > stallTime {
		// All loss has met a queue, and may have been its overflow. The silence may then be a stall, and a slow link's queue has room for few.
		most = min(most, d.cwnd+2*d.mss)
	}
	return d.silence(), d.rate.TimeFor(d.mss), d.loss.all() > 0 && d.loss.random() > lossyLink && inFlight+d.mss <= most
}

// silence returns the longest that the law lets an ACK take.
func (d *Delay) silence() time.Duration { return d.idleRTT() + d.allowance() + 2*d.packetTime() }

// Window implements Controller.
func (d *Delay) Window() units.Bytes { return d.cwnd }

// Windows implements Controller. There is no threshold, so it gives the window twice.
func (d *Delay) Windows() (cwnd, ssthresh units.Bytes) { return d.cwnd, d.cwnd }

// SetWindows implements Controller. A lower window grows back as in slow start;
// the model of the path stays.
func (d *Delay) SetWindows(cwnd, _ units.Bytes) {
	d.cwnd = max(cwnd, d.mss)
	d.held, d.regrowing = true, d.cwnd < d.law()
}

// Unproven implements Controller. A measured rate outlasts idle time.
func (d *Delay) Unproven(bool) bool { return !d.measured && !d.rising() }

// Grant implements Controller.
func (d *Delay) Grant(rate units.Rate, rtt time.Duration, final bool) {
	d.granted, d.final = rate, final
	d.idle.distrust()
	d.cwnd = max(d.cwnd, rate.Over(rtt)+2*d.mss)
}

// Pacing implements Controller. The window sets the rate, except beside cross traffic or into a policer.
func (d *Delay) Pacing() (units.Rate, units.Bytes) {
	rate, burst := d.pace()
	return d.policer.limit(rate), burst
}

func (d *Delay) pace() (units.Rate, units.Bytes) {
	switch {
	case d.granted > 0:
		return d.granted, 0
	case d.rate == 0:
		return d.startRate, d.initial
	case d.phase == search:
		return max(d.startRate, d.rate.Scale(searchGain)), d.burst()
	case !d.cross.competing:
		// A window goes in an idle round trip. On Wi-Fi that is next to nothing, so it has half of the time that it covers.
		idle := d.idleRTT() + d.reverse.delay
		return max(d.cwnd.Per(max(idle, (idle+d.allowance())/2, shortestRound)), d.rate.Scale(1+paceLead*d.backoff)), d.burst()
	}
	rate := max(d.cross.match(), d.law().Per(d.recentRTTs[0]+d.reverse.delay))
	if d.phase == drain {
		rate /= competingDrain
	}
	return rate + d.cross.catchUp(), 0
}

// burst is what may leave at once while data is short. Short answers say little of the rate, and at its
// pace each would take a good part of a round trip longer than from the server itself.
func (d *Delay) burst() units.Bytes {
	if d.last.busy || d.regrowing || d.held || d.loss.all() > 0 {
		return 0
	}
	return d.initial
}

// OnSignal implements Controller. Loss is classified by the round instead, and a
// timeout on a radio says little about the rate.
func (d *Delay) OnSignal(_ units.Instant, s Signal, _ units.Bytes) {
	if s == Marked {
		d.current.congested = true
	}
}
