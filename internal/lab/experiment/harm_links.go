package experiment

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"pepd/config"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
)

// A sweepLink is one radio of the sweep.
type sweepLink struct {
	rate units.Rate
	rtt  time.Duration
	loss sweepLoss
	// depth is the queue as a multiple of what the whole path holds.
	depth float64
	kind  linkKind
	radio *emu.Radio // of varyingKind
	// modem puts the gateway at the client's end of the radio, so that what is fetched is steered.
	modem, unstamped bool
	// eager hosts have an initial window of eagerWindow, as many content networks' servers do.
	eager bool
}

const eagerWindow = 32

// A linkKind says how a link differs from a plain one of constant rate, between CUBIC hosts.
type linkKind string

const (
	varyingKind   linkKind = "varying"
	policedKind   linkKind = "policed" // a link ten times as fast, with a burst of 64 kB
	wiredLossKind linkKind = "BBR hosts, 1 % wired loss"
	bbrKind       linkKind = "BBR hosts"
	jitteryKind   linkKind = "jitter of 20 ms"
	shapedKind    linkKind = "shaped" // as policed, but with a queue
	sqmKind       linkKind = "SQM"
)

// random reports whether the link's runs differ by more than chance in timing.
func (l sweepLink) random() bool {
	return l.loss.share > 0 || l.kind == varyingKind || l.kind == wiredLossKind || l.kind == jitteryKind
}

// group returns the row that the link is summed up in.
func (l sweepLink) group() string {
	return cmp.Or(string(l.kind), "loss "+l.loss.String()) + l.setUp()
}

// setUp says how the gateway's place and the hosts differ from the usual ones.
func (l sweepLink) setUp() (s string) {
	if l.modem {
		s = ", modem"
	}
	if l.unstamped {
		s += ", no timestamps"
	}
	if l.eager {
		s += fmt.Sprint(", initial window of ", eagerWindow)
	}
	return s
}

// inOtherSetUps returns the link in each of them.
func (l sweepLink) inOtherSetUps() []sweepLink {
	links := []sweepLink{l, l, l, l, l}
	links[0].unstamped, links[1].modem = true, true
	links[2].unstamped, links[2].modem = true, true
	links[3].eager = true
	links[4].eager, links[4].modem = true, true
	return links
}

func (l sweepLink) dial() (d sim.Dial) {
	if l.kind == bbrKind || l.kind == wiredLossKind {
		d.Client.Congestion, d.Server.Congestion = config.BBR, config.BBR
	}
	d.Inbound, d.Client.NoTimestamps = l.modem, l.unstamped
	if l.eager {
		d.Client.InitialWindow, d.Server.InitialWindow = eagerWindow, eagerWindow
	}
	return d
}

// A sweepLoss is the share of packets lost each way, and the mean length of a burst or 0.
type sweepLoss struct{ share, burst float64 }

func (l sweepLoss) String() string {
	if l.burst > 0 {
		return fmt.Sprintf("%g %% in bursts of %g", 100*l.share, l.burst)
	}
	return fmt.Sprintf("%g %%", 100*l.share)
}

func (l sweepLink) queue() int {
	const packetSize = 1500
	return max(leastQueue, int(l.rate.Over(l.rtt+sweepWireRTT).Scale(l.depth)/packetSize))
}

func (l sweepLink) String() string {
	if l.kind == varyingKind {
		return l.radio.Name + l.setUp()
	}
	return strings.TrimSuffix(fmt.Sprintf("%v, %v, queue of %d, loss %v, %s", l.rate, l.rtt, l.queue(), l.loss, l.kind), ", ") + l.setUp()
}

func (l sweepLink) world(pepd *config.Config, seed uint64) sim.Config {
	radio := emu.Config{Rate: l.rate, Delay: l.rtt / 2, QueuePackets: l.queue(), Loss: l.loss.share}
	if l.loss.burst > 0 {
		radio.Loss, radio.Burst = 0, emu.Burst{Loss: l.loss.share, Length: l.loss.burst}
	}
	const burst, peakGain, sqmPackets = 64_000, 10, 1000
	switch l.kind {
	case policedKind:
		radio.Rate, radio.Policer = peakGain*l.rate, emu.Policer{Rate: l.rate, Burst: burst}
	case shapedKind:
		radio.Shaper = emu.Shaper{Burst: burst, Peak: peakGain * l.rate}
	case sqmKind:
		radio.SQM, radio.QueuePackets = true, sqmPackets
	case jitteryKind:
		radio.Jitter = 20 * ms
	default:
	}
	cfg := sim.Config{Seed: seed, Down: radio, Up: radio, Wired: emu.Config{Delay: sweepWireRTT / 2}, NAT: true, Pepd: pepd}
	if l.kind == wiredLossKind {
		cfg.Wired.Loss = 0.01
	}
	if l.kind == varyingKind {
		cfg.Down, cfg.Up = l.radio.Directions(seed)
	}
	if l.modem {
		cfg.Down, cfg.Up, cfg.Wired.Delay, cfg.NAT = cfg.Up, cfg.Down, ms/2, false
	}
	return cfg
}

var sweepLosses = []sweepLoss{{}, {share: 0.01}, {share: 0.1}, {0.01, 4}, {0.1, 4}}

func sweepLinks() (links []sweepLink) {
	for _, rate := range []units.Rate{30 * units.Kbit, 300 * units.Kbit, 3 * units.Mbit, 30 * units.Mbit, 500 * units.Mbit} {
		for _, rtt := range []time.Duration{2 * ms, 30 * ms, 200 * ms, 1200 * ms} {
			for _, loss := range sweepLosses {
				for _, depth := range []float64{0.25, 1, 8} {
					l := sweepLink{rate: rate, rtt: rtt, loss: loss, depth: depth}
					if n := len(links); depth > 0.25 && links[n-1].queue() == l.queue() {
						continue
					}
					links = append(links, l)
				}
			}
		}
	}
	return links
}

// otherLinks are those that differ from a plain one in more than figures.
func otherLinks() (links []sweepLink) {
	for _, radio := range emu.GeneratedRadios() {
		down, _ := radio.Directions(1)
		l := sweepLink{rate: down.MeanRate(), rtt: 40 * ms, kind: varyingKind, radio: &radio}
		links = append(append(links, l), l.inOtherSetUps()...)
	}
	for _, rate := range []units.Rate{300 * units.Kbit, 3 * units.Mbit, 30 * units.Mbit} {
		for _, rtt := range []time.Duration{2 * ms, 30 * ms, 200 * ms} {
			for _, kind := range []linkKind{policedKind, wiredLossKind, bbrKind, jitteryKind, shapedKind, sqmKind} {
				links = append(links, sweepLink{rate: rate, rtt: rtt, depth: 2, kind: kind})
			}
			links = append(links, sweepLink{rate: rate, rtt: rtt, depth: 2, loss: sweepLoss{share: 0.01}, kind: bbrKind})
			links = append(links, sweepLink{rate: rate, rtt: rtt, depth: 2}.inOtherSetUps()...)
		}
	}
	return links
}
