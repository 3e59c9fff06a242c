package emu

import (
	"math/rand/v2"
	"time"

	"pepd/internal/engine/units"
)

// WiFi makes a pair of links take turns on one half-duplex channel; see NewPair.
type WiFi uint8

// The queues that such a link can have.
const (
	NoWiFi WiFi = iota
	TailDrop
	FQCoDel // as in mac80211
)

// The model of a busy 802.11n channel.
const (
	minTurnCost, maxTurnCost = 150 * time.Microsecond, 285 * time.Microsecond // contention, preamble and block ACK
	turnPackets, turnTime    = 64, 4 * time.Millisecond                       // the most in one aggregate
	frameOverhead            = 44

	// The PHY rate is multiplied by a factor from that range each rateStep.
	minPHYRate, maxPHYRate = 36 * units.Mbit, 144 * units.Mbit
	minFactor, maxFactor   = 0.7, 1.35
	rateStep               = 100 * time.Millisecond

	neighboursShare, neighboursTurn = 1.0 / 3, 2 * time.Millisecond // of the turns, and their mean length
	scanGap, scanTime               = 5 * time.Second, 80 * time.Millisecond
)

// WiFiRate is about what a TCP flow gets of such a link.
const WiFiRate = 48 * units.Mbit

// A wifiChannel is the air that two links share.
type wifiChannel struct {
	links  [2]*Link
	freeAt units.Instant

	seed   uint64
	origin units.Instant
	// The rate has a generator of its own, so that it does not depend on the traffic.
	turnRand, rateRand *rand.Rand
	rate               units.Rate
	rateUntil          units.Instant
}

// NewPair returns the two directions of a link. If the first is WiFi, they share a
// channel, and must be used as if they were one object.
func NewPair(down, up Config, downSeed, upSeed uint64) (*Link, *Link) {
	a, b := New(down, downSeed), New(up, upSeed)
	if down.WiFi != NoWiFi {
		c := &wifiChannel{links: [2]*Link{a, b}, seed: downSeed, turnRand: rand.New(rand.NewPCG(downSeed, 5))}
		c.rewind(0)
		for _, l := range c.links {
			l.channel, l.fair = c, &fairQueue{limit: l.cfg.QueuePackets, separate: down.WiFi == FQCoDel, target: wifiCodelTarget}
		}
	}
	return a, b
}

func (c *wifiChannel) rewind(now units.Instant) {
	c.origin, c.rateUntil = now, now
	c.rate, c.rateRand = (minPHYRate+maxPHYRate)/2, rand.New(rand.NewPCG(c.seed, 6))
}

func (c *wifiChannel) idle() bool { return c.links[0].fair.packets+c.links[1].fair.packets == 0 }

// wake is called before a packet is queued.
func (c *wifiChannel) wake(now units.Instant) {
	if c.idle() {
		c.freeAt = max(c.freeAt, now)
	}
}

// advance gives out the turns that begin by now.
func (c *wifiChannel) advance(now units.Instant) {
	for c.freeAt <= now && !c.idle() {
		for ; c.rateUntil <= c.freeAt; c.rateUntil = c.rateUntil.Add(rateStep) {
			c.rate = min(max(c.rate.Scale(minFactor+(maxFactor-minFactor)*c.rateRand.Float64()), minPHYRate), maxPHYRate)
		}
		untilScanEnds := scanGap - c.freeAt.Sub(c.origin)%scanGap
		switch stallEnd := max(c.links[0].stallEnd, c.links[1].stallEnd); {
		case c.freeAt < stallEnd:
			c.freeAt = stallEnd
		case untilScanEnds <= scanTime:
			c.freeAt = c.freeAt.Add(untilScanEnds)
		case chance(c.turnRand, neighboursShare):
			c.freeAt = c.freeAt.Add(time.Duration(c.turnRand.ExpFloat64() * float64(neighboursTurn)))
		default:
			winner := c.turnRand.IntN(2)
			if c.links[winner].fair.packets == 0 {
				winner = 1 - winner
			}
			c.transmit(c.links[winner])
		}
	}
}

// transmit sends one aggregate, whose packets arrive together.
func (c *wifiChannel) transmit(l *Link) {
	var aggregate []queued
	var airtime time.Duration
	for len(aggregate) < turnPackets && airtime < turnTime {
		p, ok := l.fair.pop(c.freeAt, &l.stats)
		if !ok {
			break
		}
		aggregate, airtime = append(aggregate, p), airtime+c.rate.TimeFor(units.Bytes(len(p.pkt))+frameOverhead)
	}
	c.freeAt = c.freeAt.Add(airtime + minTurnCost + time.Duration(c.turnRand.Int64N(int64(maxTurnCost-minTurnCost))))
	for _, p := range aggregate {
		l.depart(c.freeAt, p)
	}
}
