package splitter

import (
	"math"
	"time"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

// A bulk flow's single segments and ACKs are all dropped once they have been read. On a busy router they
// need not wait for that verdict, and come by the log instead; see datapath.Network.Log.

// A flow is logged while at least leastLogged of its packets can be in each intakePeriod, and
// four in five. Each of the others costs a little more then.
const intakePeriod, leastLogged, loggedPerOther = 50 * time.Millisecond, 16, 4

// An intake is how a flow's packets come in, and what they have been like in this period.
type intake struct {
	since            units.Instant
	loggable, others uint16
	bulk             bool

	logged bool
	barred bool // the log cannot tell whether they are sound
}

// countIntake notes a packet from either host.
func (f *flow) countIntake(a *datapath.Arrival) {
	bulk := f.inBulk()
	if f.intake == nil {
		if !bulk && !a.Logged {
			return
		}
		f.intake = &intake{since: f.s.now}
	}
	n, count := f.intake, &f.intake.others
	small := len(a.Data) <= datapath.MaxLogged
	if small && a.Priority == 0 {
		count = &n.loggable
	}
	if *count < math.MaxUint16 {
		*count++
	}
	n.logged = n.logged || a.Logged
	// The log would not say that a short packet has been joined, and has its first segment's checksum.
	n.barred = n.barred || small && a.Bulk && a.Unverified
	n.bulk = n.bulk || bulk
}

// barLog takes a logged packet whose checksum is wrong. The queue can tell if such packets are sound after all.
func (f *flow) barLog() {
	f.intake = &intake{logged: true, barred: true}
	f.touch()
}

// needsVerdicts reports whether some packet may soon have to pass, or be rewritten.
func (f *flow) needsVerdicts() bool {
	for i := range f.legs {
		if g := &f.legs[i]; g.way.standing != datapath.Passed || g.checkDue() != units.Never {
			return true
		}
	}
	return f.state != splitting
}

// chooseIntake starts and ends the logging of the flow's packets, and returns when to look again.
func (f *flow) chooseIntake(now units.Instant) units.Instant {
	n := f.intake
	if n == nil {
		return units.Never
	}
	wanted := n.logged
	if elapsed := now.Sub(n.since); elapsed >= intakePeriod {
		least := max(leastLogged*float64(elapsed)/float64(intakePeriod), loggedPerOther*float64(n.others))
		wanted = n.bulk && float64(n.loggable) >= least
		n.since, n.loggable, n.others, n.bulk = now, 0, 0, false
	}
	if f.log(wanted && !n.barred && !f.needsVerdicts()); !n.logged {
		return units.Never
	}
	return n.since.Add(intakePeriod)
}

func (f *flow) log(on bool) {
	if f.intake != nil && on != f.intake.logged {
		f.intake.logged = f.s.net.Log(f.legs[0].ip.Tuple, on)
	}
}
