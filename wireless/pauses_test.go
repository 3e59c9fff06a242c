package wireless_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// Some radios serve a user in turns, and some pause at random. Neither is a reason to send less, nor to queue ever more.

// A rhythm returns the length of a pause and of the burst after it, and that burst's packets.
type rhythm func(*rand.Rand) (pause, burst time.Duration, packets int)

func turns(*rand.Rand) (time.Duration, time.Duration, int) { return 40 * time.Millisecond, 0, 33 }

func randomPauses(r *rand.Rand) (time.Duration, time.Duration, int) {
	n := 1 + r.IntN(50)
	return time.Duration(r.ExpFloat64() * float64(60*time.Millisecond)), time.Duration(n) * 3 * time.Millisecond, n
}

func evenPauses(r *rand.Rand) (time.Duration, time.Duration, int) {
	return time.Duration(50+r.IntN(40)) * time.Millisecond, 60 * time.Millisecond, 60 + r.IntN(40)
}

// download returns the share of the link that a download uses, and the median round trip of a call beside it.
func (next rhythm) download(t *testing.T, far sim.Stack, steered bool) (used float64, delay time.Duration) {
	t.Helper()
	const length = 20 * time.Second
	var capacity emu.Capacity
	for at, random := time.Duration(0), rand.New(rand.NewPCG(1, 1)); at < 2*length; {
		pause, burst, packets := next(random)
		for i := range packets {
			capacity = append(capacity, at+pause+burst*time.Duration(i)/time.Duration(packets))
		}
		at += pause + burst
	}
	cfg := simtest.Over(emu.Config{Rate: 10 * units.Mbit, Delay: 35 * time.Millisecond, QueuePackets: 1000}, 0, simtest.Settings(t, ""), 1)
	if cfg.Down.Rate, cfg.Down.Capacity = 0, capacity; steered {
		cfg.Down, cfg.Up = cfg.Up, cfg.Down
	}
	w := simtest.Start(t, cfg)
	receiver, sender := simtest.Connect(t, w, sim.Dial{Client: far, Inbound: steered})
	if steered {
		receiver, sender = sender, receiver
	}
	sender.Write(sim.Endless)
	call := w.Call()
	w.Run(length)
	return float64(receiver.Received) / payloadShare / float64(capacity.Between(0, w.Elapsed())), call.Percentile(50)
}

func TestALinkThatDeliversInBurstsIsFull(t *testing.T) {
	for name, c := range map[string]struct {
		rhythm  rhythm
		steered bool
		least   float64
	}{
		"turns": {turns, false, 0.93}, "pauses": {randomPauses, false, 0.9}, "even pauses": {evenPauses, false, 0.9},
		"pauses, steered": {randomPauses, true, 0.9}, "even pauses, steered": {evenPauses, true, 0.9},
	} {
		for _, stack := range []sim.Stack{{}, {NoTimestamps: true}} {
			t.Run(fmt.Sprint(name, ", timestamps ", !stack.NoTimestamps), func(t *testing.T) {
				used, delay := c.rhythm.download(t, stack, c.steered)
				assert.Greater(t, used, c.least)
				assert.Less(t, delay, 220*time.Millisecond)
			})
		}
	}
}
