package container

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
)

type wakerFunc func(units.Instant)

func (f wakerFunc) Wake(now units.Instant) { f(now) }

func TestQueueMatchesATableOfDeadlines(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var q TimerQueue
	var timers [20]Timer
	model := slices.Repeat([]units.Instant{units.Never}, len(timers))
	var now units.Instant
	for range 5000 {
		i := random.IntN(len(timers))
		waker := wakerFunc(func(at units.Instant) {
			require.Equal(t, slices.Min(model), model[i], "the earliest fires first")
			require.LessOrEqual(t, model[i], at)
			model[i] = units.Never
		})
		switch random.IntN(8) {
		case 0:
			q.Stop(&timers[i])
			model[i] = units.Never
		case 1:
			q.Set(&timers[i], waker, units.Never)
		case 2:
			now += units.Instant(random.IntN(30))
			q.Run(now)
			require.Greater(t, q.Deadline(), now)
		default:
			at := now + units.Instant(random.IntN(100))
			q.Set(&timers[i], waker, at)
			model[i] = min(model[i], at)
		}
		require.Equal(t, slices.Min(model), q.Deadline())
	}
}

func TestATimerThatSetsItselfCannotStallRun(t *testing.T) {
	var q TimerQueue
	var timer Timer
	var again wakerFunc
	fired := 0
	again = func(now units.Instant) { fired++; q.Set(&timer, again, now) }
	q.Set(&timer, again, 0)
	q.Run(1)
	assert.Equal(t, 1, fired)
}

func TestOnlyDelaysThatRecurAreLateness(t *testing.T) {
	const delay = 50 * time.Millisecond
	var q TimerQueue
	var timer Timer
	var now units.Instant
	rounds := func(n int, sleep, late time.Duration) time.Duration {
		for range n {
			q.Set(&timer, wakerFunc(func(units.Instant) {}), now.Add(sleep))
			now = now.Add(sleep + late)
			q.BeginRound(now)
			q.Run(now)
		}
		return q.Lateness()
	}
	assert.Zero(t, rounds(20, time.Second, 0), "a long sleep")
	assert.Less(t, rounds(1, time.Millisecond, delay), delay/20, "one delay")
	assert.InEpsilon(t, delay, rounds(40, time.Millisecond, delay), 0.1)
	assert.Less(t, rounds(500, time.Millisecond, 0), delay/20, "after they have ended")
}
