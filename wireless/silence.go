package wireless

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"pepd/internal/engine/units"
)

// maxNudgeWait is how far ahead stalled flows are given their turns.
const maxNudgeWait = time.Second

// silence is a station's view of a stall, which belongs to the radio and not to
// the flows that happen to meet it. One of them probes for all, and when any
// hears from the station again, none waits out its backed-off timer.
type silence struct {
	heardAt units.Instant
	stalled map[*Leg]int // that have timed out since, numbered in the order in which they did
	stalls  int
	prober  *Leg
	nudgeAt units.Instant // when the next of them may probe, so that together they do not fill a slow link
}

func (s *silence) heard(now units.Instant, by *Leg) {
	s.heardAt = now
	if s.stalled == nil {
		return
	}
	if s.stalled[by] != 0 {
		by.conn.LimitBackoff(now)
		delete(s.stalled, by)
	}
	s.prober = nil
	if s.nudgeAt.Sub(now) > maxNudgeWait {
		return
	}
	inOrder := func(a, b *Leg) int { return cmp.Compare(s.stalled[a], s.stalled[b]) }
	for _, g := range slices.SortedFunc(maps.Keys(s.stalled), inOrder) {
		s.nudge(now, g)
		g.owner.Reschedule()
	}
	if len(s.stalled) == 0 {
		s.stalled, s.stalls = nil, 0
	}
}

// nudge has a stalled flow try again, unless its turn is so far off that it can wait for the station's next sign of life.
func (s *silence) nudge(now units.Instant, g *Leg) {
	// After a stall its own ACKs are about to come, and only a probe is too
	// small to be worth waiting for them.
	wait := g.roundTrip()
	if g.timeouts.Probes() {
		if wait = max(0, s.nudgeAt.Sub(now)); wait > maxNudgeWait {
			g.conn.LimitBackoff(now)
			return
		}
		s.nudgeAt = now.Add(wait + g.segmentTime()/2)
	}
	g.conn.Nudge(now, wait)
	delete(s.stalled, g)
}

func (s *silence) forget(g *Leg) {
	delete(s.stalled, g)
	if s.prober == g {
		s.prober = nil
	}
}

// roundTrip is how long an answer may take. A leg whose handshake was repeated has
// no sample yet, and waits as long as its first timeout does (RFC 6298 §2.1).
func (g *Leg) roundTrip() time.Duration {
	return cmp.Or(g.conn.MinRTT(), g.peer.expectedRTT, time.Second)
}

// segmentTime is how long the radio takes for a segment. In a fade, probes that came more often would crowd out the data.
func (g *Leg) segmentTime() time.Duration {
	const longest = 500 * time.Millisecond // the fade may have ended
	if g.peer.shared == nil {
		return 0
	}
	return min(g.peer.shared.SendRate().TimeFor(g.conn.SegmentSize()), longest)
}

// probeInterval is a round trip, and longer as a silence goes on: its end is found within a 64th of its length.
//
// In a stall each probe takes a whole segment's place in a queue that counts packets, and a slow link's has few. So
// probes come to a small part of the segments that the link usually carries, if that puts them off by only a few round trips.
func (g *Leg) probeInterval(quiet time.Duration) time.Duration {
	const shortest, silencePerProbe, segmentsPerProbe, mostRoundTrips = 20 * time.Millisecond, 64, 12, 4
	rtt, segment := g.roundTrip(), g.segmentTime()
	usual := segment
	if rate := g.peer.estimate().Rate; rate > 0 {
		usual = min(segment, rate.TimeFor(g.conn.SegmentSize()))
	}
	return max(rtt, shortest, quiet/silencePerProbe, segment, min(segmentsPerProbe*usual, mostRoundTrips*rtt, quiet))
}

// A timeoutRadio is a Leg as its timeouts.Radio.
type timeoutRadio Leg

func (r *timeoutRadio) Expired(now units.Instant) (silent bool, probeIn time.Duration) {
	g := (*Leg)(r)
	s := &g.peer.station.silence
	quiet := now.Sub(s.heardAt)
	// A lossy link goes on answering the other flows.
	if quiet < g.roundTrip() {
		return false, 0
	}
	if s.stalled == nil {
		s.stalled = map[*Leg]int{}
	}
	if s.stalled[g] == 0 {
		s.stalls++
		s.stalled[g] = s.stalls
	}
	if (s.prober == nil || !s.prober.timeouts.Probes()) && g.timeouts.Probes() {
		s.prober = g
	}
	if s.prober != g {
		return true, 0
	}
	return true, g.probeInterval(quiet)
}
