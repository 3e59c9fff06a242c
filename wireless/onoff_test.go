package wireless_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

const (
	videoSegment = units.Bytes(1_500_000)
	videoPause   = 2 * time.Second
)

// A player fetches over a link whose rate changes every 100 ms.
type player struct {
	*sim.World
	t            *testing.T
	user, server *sim.Socket
	downlink     *sim.Wire
}

func newPlayer(t *testing.T, modem bool, toml string) *player {
	t.Helper()
	var capacity emu.Capacity
	for at, i := time.Duration(0), 0; at < time.Minute; i++ {
		packets := []int{50, 10, 80, 30, 5, 70, 40}[i%7]
		for range packets {
			at += 100 * time.Millisecond / time.Duration(packets)
			capacity = append(capacity, at)
		}
	}
	cfg := simtest.Over(emu.Config{Rate: 10 * units.Mbit, Delay: 25 * time.Millisecond, QueuePackets: 1000}, 0, simtest.Settings(t, toml), 1)
	down := &cfg.Down
	if modem {
		down = &cfg.Up
	}
	down.Rate, down.Capacity = 0, capacity
	p := &player{World: simtest.Start(t, cfg), t: t}
	p.user, p.server = simtest.Connect(t, p.World, sim.Dial{Inbound: modem})
	if p.downlink = p.Down; modem {
		p.user, p.server, p.downlink = p.server, p.user, p.Up
	}
	return p
}

func (p *player) ask(size units.Bytes) {
	simtest.Transfer(p.t, p.World, p.user, p.server, 100)
	p.server.Write(size)
}

// receive returns how long the next n bytes spend on the link, by Little's law.
func (p *player) receive(n units.Bytes) time.Duration {
	const step = 10 * time.Millisecond
	var held units.Bytes
	for end := p.user.Received + n; p.user.Received < end; p.Run(step) {
		require.Less(p.t, p.Elapsed(), 2*time.Minute)
		s := p.downlink.Link().Stats()
		held += s.BytesOffered - s.BytesDelivered
	}
	return step * time.Duration(held) / time.Duration(n)
}

// play fetches a segment and pauses. It returns the segment's time on the link.
func (p *player) play(size units.Bytes) time.Duration {
	p.ask(size)
	defer p.Run(videoPause)
	return p.receive(size)
}

// skip waits for n more bytes.
func (p *player) skip(n units.Bytes) {
	end := p.user.Received + n
	require.True(p.t, p.RunUntil(time.Minute, func() bool { return p.user.Received >= end }))
}

func TestOnlyOnOffTrafficThatIsAloneGetsALongQueue(t *testing.T) {
	const usual, long = 160 * time.Millisecond, 200 * time.Millisecond
	for place, modem := range map[string]bool{"base": false, "modem": true} {
		t.Run(place, func(t *testing.T) {
			p := newPlayer(t, modem, "")
			assert.Less(t, p.play(videoSegment), usual, "a first download")
			second := p.play(videoSegment)
			assert.Greater(t, second, long, "a second segment")
			assert.Less(t, second, 400*time.Millisecond)

			p.play(1)
			assert.Less(t, p.play(videoSegment), usual, "after a keystroke")

			p.ask(sim.Endless)
			p.skip(3 * videoSegment)
			assert.Less(t, p.receive(videoSegment), usual, "a download that goes on")
			p.Down.Link().Stall(p.Now(), time.Second)
			p.Up.Link().Stall(p.Now(), time.Second)
			p.skip(videoSegment / 3)
			assert.Less(t, p.receive(videoSegment), usual, "after a stall")

			p = newPlayer(t, modem, "")
			p.play(5 * videoSegment)
			p.ask(5 * videoSegment)
			p.Run(8 * time.Second)
			assert.Less(t, p.receive(videoSegment), usual, "late in a long period")

			p = newPlayer(t, modem, "")
			p.Call()
			p.play(videoSegment)
			assert.Less(t, p.play(videoSegment), usual, "beside a call")

			p = newPlayer(t, modem, "")
			p.play(videoSegment)
			p.Run(time.Minute)
			p.Call()
			p.Run(5 * time.Second)
			assert.Less(t, p.play(videoSegment), usual, "beside a call that began late in a long pause")

			p = newPlayer(t, modem, `delay_target = "22ms"`)
			p.play(videoSegment)
			assert.Less(t, p.play(videoSegment), usual, "with a target set")
		})
	}
}
