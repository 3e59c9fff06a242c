package emu_test

import (
	"encoding/binary"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
)

const (
	ms = time.Millisecond
	// At this rate a numbered packet takes 10 ms.
	slow = 80 * units.Kbit
)

func at(d time.Duration) units.Instant { return units.Instant(d) }

func numbered(id int) []byte {
	pkt := make([]byte, 100)
	binary.BigEndian.PutUint32(pkt[4:], uint32(id))
	return pkt
}

func offer(l *emu.Link, now time.Duration, n int) {
	for id := range n {
		l.Send(at(now), numbered(id))
	}
}

// drain jumps from deadline to deadline until the link is empty.
func drain(l *emu.Link) (ids []int, times []time.Duration) {
	for now := l.Deadline(); now != units.Never; now = l.Deadline() {
		for pkt, ok := l.Receive(now); ok; pkt, ok = l.Receive(now) {
			ids = append(ids, int(binary.BigEndian.Uint32(pkt[4:])))
			times = append(times, now.Sub(0))
		}
	}
	return ids, times
}

func TestArrivalTimesOfThreePackets(t *testing.T) {
	events := func(e ...emu.Event) emu.Config { return emu.Config{Rate: slow, Delay: 50 * ms, Schedule: e} }
	stall := func(from, d time.Duration) emu.Event { return emu.Event{At: at(from), Kind: emu.Stall, For: d} }
	for name, tc := range map[string]struct {
		cfg  emu.Config
		want []time.Duration
	}{
		"perfect wire":        {emu.Config{}, []time.Duration{0, 0, 0}},
		"rate and delay":      {events(), []time.Duration{60 * ms, 70 * ms, 80 * ms}},
		"shaper":              {emu.Config{Rate: slow, Shaper: emu.Shaper{Burst: 250, Peak: 10 * slow}}, []time.Duration{ms, 2 * ms, 5 * ms}},
		"SQM":                 {emu.Config{Rate: slow, SQM: true}, []time.Duration{10 * ms, 20 * ms, 30 * ms}},
		"queue of packets":    {emu.Config{Rate: slow, QueuePackets: 2}, []time.Duration{10 * ms, 20 * ms}},
		"queue of bytes":      {emu.Config{Rate: slow, QueueBytes: 199}, []time.Duration{10 * ms}},
		"at the MTU":          {emu.Config{MTU: 100}, []time.Duration{0, 0, 0}},
		"over the MTU":        {emu.Config{MTU: 99}, nil},
		"stall":               {events(stall(15*ms, 100*ms)), []time.Duration{115 * ms, 170 * ms, 180 * ms}},
		"overlapping stalls":  {events(stall(65*ms, 50*ms), stall(15*ms, 70*ms)), []time.Duration{115 * ms, 170 * ms, 180 * ms}},
		"stall without rate":  {emu.Config{Schedule: []emu.Event{stall(0, 9*ms)}}, []time.Duration{9 * ms, 9 * ms, 9 * ms}},
		"outage":              {events(emu.Event{At: at(65 * ms), Kind: emu.Outage, For: ms}), []time.Duration{60 * ms}},
		"faster in mid-frame": {events(emu.Event{At: at(5 * ms), Kind: emu.SetRate, Rate: 5 * slow}), []time.Duration{56 * ms, 58 * ms, 60 * ms}},
		"shorter delay":       {events(emu.Event{At: at(15 * ms), Kind: emu.SetDelay, Delay: 35 * ms}), []time.Duration{60 * ms, 60 * ms, 65 * ms}},
	} {
		t.Run(name, func(t *testing.T) {
			l := emu.New(tc.cfg, 1)
			offer(l, 0, 3)
			_, times := drain(l)
			assert.Equal(t, tc.want, times)
		})
	}
}

func TestOutageDropsUntilItEnds(t *testing.T) {
	l := emu.New(emu.Config{Rate: slow}, 1)
	offer(l, 0, 2)
	l.Outage(at(5*ms), 100*ms)
	offer(l, 104*ms, 1)
	offer(l, 105*ms, 1)
	_, times := drain(l)
	assert.Equal(t, []time.Duration{115 * ms}, times)
	assert.Equal(t, emu.Stats{
		PacketsOffered: 4, BytesOffered: 400, PacketsDelivered: 1, BytesDelivered: 100, OutageDrops: 3,
	}, l.Stats())
}

func TestLostPacketsUseTheirAirtime(t *testing.T) {
	l := emu.New(emu.Config{Rate: slow, Loss: 0.5}, 1)
	offer(l, 0, 100)
	ids, times := drain(l)
	require.InDelta(t, 50, len(ids), 20)
	for i, id := range ids {
		assert.Equal(t, time.Duration(id+1)*10*ms, times[i])
	}
}

func TestLossShareAndBurstLength(t *testing.T) {
	const n = 200_000
	for name, tc := range map[string]struct {
		cfg    emu.Config
		length float64
	}{
		"independent": {emu.Config{Loss: 0.05}, 1 / 0.95},
		"bursts":      {emu.Config{Burst: emu.Burst{Loss: 0.05, Length: 4}}, 4},
	} {
		t.Run(name, func(t *testing.T) {
			l := emu.New(tc.cfg, 7)
			offer(l, 0, n)
			ids, _ := drain(l)
			gaps := 0
			for i := 1; i < len(ids); i++ {
				if ids[i] != ids[i-1]+1 {
					gaps++
				}
			}
			lost := float64(n - len(ids))
			assert.Equal(t, int64(lost), l.Stats().RandomLosses)
			assert.InEpsilon(t, 0.05, lost/n, 0.08)
			assert.InEpsilon(t, tc.length, lost/float64(gaps), 0.08)
		})
	}
}

func TestJitterKeepsOrder(t *testing.T) {
	l := emu.New(emu.Config{Rate: slow, Jitter: 40 * ms}, 1)
	offer(l, 0, 500)
	ids, times := drain(l)
	require.Len(t, ids, 500)
	assert.True(t, slices.IsSorted(ids))
	var worst time.Duration
	for id, arrived := range times {
		worst = max(worst, arrived-time.Duration(id+1)*10*ms)
	}
	assert.InDelta(t, 38*ms, worst, float64(2*ms))
}

func TestReorderingAndDuplication(t *testing.T) {
	l := emu.New(emu.Config{Rate: slow, Reorder: 0.1, ReorderDelay: 25 * ms, Duplicate: 0.2}, 1)
	offer(l, 0, 1000)
	ids, _ := drain(l)
	assert.False(t, slices.IsSorted(ids))
	assert.InDelta(t, 100, l.Stats().Reordered, 35)
	assert.InDelta(t, 1200, len(ids), 45)
	slices.Sort(ids)
	assert.Len(t, slices.Compact(ids), 1000)
}

func TestOnlyTheSeedDecides(t *testing.T) {
	run := func(seed uint64) *emu.Link {
		l := emu.New(emu.Config{
			Rate: slow, Jitter: 30 * ms, Loss: 0.1, Reorder: 0.1, ReorderDelay: 50 * ms, Duplicate: 0.1,
			Schedule: []emu.Event{{At: at(500 * ms), Kind: emu.Outage, For: ms}},
		}, seed)
		offer(l, 0, 100)
		return l
	}
	watched, _ := drain(run(1))
	other, _ := drain(run(2))
	assert.NotEqual(t, watched, other)

	var late []int
	l := run(1)
	for pkt, ok := l.Receive(at(time.Hour)); ok; pkt, ok = l.Receive(at(time.Hour)) {
		late = append(late, int(binary.BigEndian.Uint32(pkt[4:])))
	}
	assert.Equal(t, watched, late, "looking once at the end must give the same packets")
}

func TestMarkingNeedsALongQueueAndACapablePacket(t *testing.T) {
	headerSum := func(h []byte) uint16 {
		var sum uint32
		for i := 0; i < len(h); i += 2 {
			sum += uint32(binary.BigEndian.Uint16(h[i:]))
		}
		return uint16(sum % 0xffff)
	}
	v4 := func(tos byte) []byte {
		h := []byte{0x45, tos, 0, 20, 1, 2, 0, 0, 64, 6, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2}
		binary.BigEndian.PutUint16(h[10:], ^headerSum(h))
		return h
	}
	v6 := func(ecn byte) []byte { return append([]byte{0x60, ecn << 4}, make([]byte, 38)...) }

	l := emu.New(emu.Config{Rate: slow, MarkAbove: 1}, 1)
	for _, pkt := range [][]byte{v4(2), v4(2), v4(2), v4(0xb9), v4(0), v6(2), v6(0)} {
		l.Send(0, pkt)
	}
	for _, want := range [][]byte{v4(2), v4(2), v4(3), v4(0xbb), v4(0), v6(3), v6(0)} {
		got, _ := l.Receive(at(time.Second))
		assert.Equal(t, want, got)
	}
	assert.EqualValues(t, 3, l.Stats().Marked)
}

func TestProfileLookup(t *testing.T) {
	cfg, err := emu.Profile("EGPRS")
	require.NoError(t, err)
	assert.Equal(t, emu.EGPRS(), cfg)
	_, err = emu.Profile("5g")
	assert.ErrorContains(t, err, "satellite")
}
