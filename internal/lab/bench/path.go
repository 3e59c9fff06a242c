package bench

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

// A Path is the links of a scenario. The zero value is two veth pairs.
type Path struct {
	Emulated bool
	// WiredRTT is the round trip of a link that is otherwise perfect.
	WiredRTT time.Duration
	// Radio applies to each direction.
	Radio emu.Config
	// Before, if set, is a radio that the client starts on, and leaves for Radio.
	Before *emu.Config
	// Paired puts a second gateway at the client's end of the radio.
	Paired bool

	// Varying, if set, takes Radio's place. Radio's delay, queue, loss and jitter then
	// override its own, unless they are zero.
	Varying *emu.Radio
	// FastUplink leaves the direction from the user only its delay.
	FastUplink bool
	Place      Place
	// Distances are added to the flows' round trips, one to each in turn.
	Distances []time.Duration
	// Wired has any limit or fault of the wired link.
	Wired emu.Config
}

// A Place is the end of the radio that the gateway is at.
type Place string

// The places.
const (
	Base  Place = "base"  // the network's, as an access point is; also the zero value
	Modem Place = "modem" // the user's, as an LTE router is
)

// directions returns the radio toward the client and from it.
func (p Path) directions(seed uint64) [2]emu.Config {
	links := [2]emu.Config{p.Radio, p.Radio}
	if p.Varying != nil {
		links[testbed.Down], links[testbed.Up] = p.Varying.Directions(seed)
		for i := range links {
			l := &links[i]
			l.Delay, l.Jitter, l.QueuePackets = cmp.Or(p.Radio.Delay, l.Delay), p.Radio.Jitter, cmp.Or(p.Radio.QueuePackets, l.QueuePackets)
			l.Loss, l.Burst, l.SQM = cmp.Or(p.Radio.Loss, l.Loss), p.Radio.Burst, p.Radio.SQM && l.WiFi == emu.NoWiFi
		}
	}
	links[testbed.Up].Distances = p.Distances
	if p.FastUplink {
		links[testbed.Up] = emu.Config{Delay: links[testbed.Up].Delay}
	}
	return links
}

// bed returns a bed that has the path's links, with radio as from directions.
func (p Path) bed(radio [2]emu.Config) (cfg testbed.Config) {
	link, wired := testbed.LinkConfig{Kind: testbed.TUN, Down: radio[testbed.Down], Up: radio[testbed.Up]}, p.Wired
	wired.Delay = p.WiredRTT / 2
	switch {
	case p.Place == Modem:
		link.Down.Delay, link.Up.Delay = link.Down.Delay+wired.Delay, link.Up.Delay+wired.Delay
		cfg.Wired = link
	case p.Emulated:
		cfg.Radio, cfg.Wired = link, testbed.Emulated(wired)
	}
	if p.Before != nil {
		cfg.Radio, cfg.SecondRadio = testbed.Emulated(*p.Before), new(cfg.Radio)
	}
	if p.Paired {
		cfg.Chain = []testbed.LinkConfig{{Kind: testbed.Veth}}
	}
	return cfg
}

func (p Path) String() string {
	if !p.Emulated {
		return "veth on both sides"
	}
	text := describe(p.Radio)
	if p.Varying != nil {
		text = p.Varying.Name + ", " + strings.SplitN(describe(p.directions(1)[testbed.Down]), ", ", 2)[1]
	}
	if p.Place == Modem {
		text += ", with the gateway at the user's end"
	}
	if p.Before != nil {
		text = describe(*p.Before) + ", then " + text
	}
	if p.Paired {
		text += ", with a gateway at each end"
	}
	text = fmt.Sprintf("radio %s; wired RTT %v", text, p.WiredRTT)
	if p.Wired.Rate > 0 {
		text += fmt.Sprintf(", %v, queue %d, loss %.3g %%", p.Wired.Rate, p.Wired.QueuePackets, 100*p.Wired.Loss)
	}
	return text
}

func describe(r emu.Config) string {
	text := fmt.Sprintf("%v, RTT %v, queue %d, loss %.3g %%", r.Rate, 2*r.Delay, r.QueuePackets, 100*(r.Loss+r.Burst.Loss))
	if r.Burst.Loss > 0 {
		text += fmt.Sprintf(" in bursts of %g", r.Burst.Length)
	}
	if r.Policer.Rate > 0 {
		text += fmt.Sprintf(", policed to %v", r.Policer.Rate)
	}
	if r.SQM {
		text += ", SQM"
	}
	if r.Jitter > 0 {
		text += fmt.Sprintf(", jitter %v", r.Jitter)
	}
	return text
}

// Overrides move a scenario's path, for sweeping around it. A zero field keeps
// the scenario's figure. Of two radios, they change the one that is moved to.
type Overrides struct {
	// Profile sets rate, round trip and queue. The fields below override it.
	Profile string
	// Radio is a varying one, as for emu.OpenRadio.
	Radio string
	Place Place
	// Rate is written as in "200kbit" or "2.5mbit".
	Rate                  string
	RTT, Jitter, WiredRTT time.Duration
	Queue                 int
	// LossPercent is a pointer because no loss is a figure worth asking for.
	LossPercent *float64
	// Burst is the mean length of a run of losses. The share lost is unchanged.
	Burst float64
	// SQM puts FQ-CoDel in place of the tail-drop queue.
	SQM bool
}

// Apply returns p as changed by o.
func (o Overrides) Apply(p Path) (Path, error) {
	if o == (Overrides{}) {
		return p, nil
	}
	if !p.Emulated {
		return p, errors.New("this scenario runs on veth, so it has no radio link to change")
	}
	if min(o.RTT, o.Jitter, o.WiredRTT) < 0 || o.Queue < 0 {
		return p, errors.New("times and the queue must not be negative")
	}
	if err := o.applyRadio(&p); err != nil {
		return p, err
	}
	r := &p.Radio
	if o.Profile != "" {
		profile, err := emu.Profile(o.Profile)
		if err != nil {
			return p, err
		}
		r.Rate, r.Delay, r.QueuePackets = profile.Rate, profile.Delay, profile.QueuePackets
	}
	if o.Rate != "" {
		var err error
		if r.Rate, err = parseRate(o.Rate); err != nil {
			return p, err
		}
	}
	override(&r.Delay, o.RTT/2)
	override(&r.Jitter, o.Jitter)
	r.SQM = r.SQM || o.SQM
	override(&r.QueuePackets, o.Queue)
	override(&p.WiredRTT, o.WiredRTT)
	err := o.applyLoss(r)
	return p, err
}

func (o Overrides) applyRadio(p *Path) error {
	switch {
	case o.Place != "" && o.Place != Base && o.Place != Modem:
		return fmt.Errorf("there is no place %q: choose %s or %s", o.Place, Base, Modem)
	case p.Varying == nil && o.Radio != "":
		return errors.New("--radio is for the scenarios whose radio varies")
	case o.Place == Modem && (p.Before != nil || p.Paired || p.Wired.Rate > 0):
		return errors.New("this scenario has more than one link to emulate, so its gateway cannot be at the modem")
	case p.Varying != nil && (o.Profile != "" || o.Rate != ""):
		return errors.New("this scenario's radio has no fixed rate: choose another with --radio")
	}
	if p.Place = cmp.Or(o.Place, p.Place); o.Radio == "" {
		return nil
	}
	radio, err := emu.OpenRadio(o.Radio)
	p.Varying = &radio
	return err
}

func override[T time.Duration | int](field *T, value T) {
	if value != 0 {
		*field = value
	}
}

func (o Overrides) applyLoss(r *emu.Config) error {
	if o.LossPercent != nil {
		if r.Loss = *o.LossPercent / 100; !(r.Loss >= 0 && r.Loss < 1) {
			return fmt.Errorf("a loss of %g %% is impossible: give at least 0 and less than 100", *o.LossPercent)
		}
	}
	if o.Burst == 0 {
		return nil
	}
	if r.Loss == 0 {
		return errors.New("bursts need a loss to shape: give one too")
	}
	// At least one packet gets through between two bursts.
	if least := max(1, r.Loss/(1-r.Loss)); !(o.Burst >= least) {
		return fmt.Errorf("a mean burst of %g packets is impossible: give at least %.3g", o.Burst, least)
	}
	r.Loss, r.Burst = 0, emu.Burst{Loss: r.Loss, Length: o.Burst}
	return nil
}

func parseRate(text string) (units.Rate, error) {
	for suffix, unit := range map[string]units.Rate{"kbit": units.Kbit, "mbit": units.Mbit, "gbit": units.Gbit} {
		number, found := strings.CutSuffix(strings.ToLower(text), suffix)
		if v, err := strconv.ParseFloat(number, 64); found && err == nil && v >= 0.001 && v <= 1e9 {
			return unit.Scale(v), nil
		}
	}
	return 0, fmt.Errorf("cannot read the rate %q: write it like 200kbit or 2.5mbit", text)
}
