package daemon

import (
	"runtime/debug"
	"time"

	"pepd/intercept"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

const (
	// trimInterval is how often the pool's spare memory goes back to the system.
	trimInterval = 2 * time.Second
	// restTime is how long after the last packet all other spare memory does. By
	// then the flows have given up theirs.
	restTime = 1250 * time.Millisecond
)

// loop is the packet loop. It runs until it is told to quit: the kernel's errors are
// counted, and cost only their packets. splitter/packetpath.go follows a packet from here.
func (w *worker) loop() error {
	k, s := w.kernel, w.splitter
	defer w.end()
	w.setWake(k.Interrupt)
	defer w.setWake(nil)
	decide := func(now units.Instant, a *datapath.Arrival) datapath.Verdict {
		w.restAt = max(now.Add(restTime), w.nextRest)
		return s.Input(now, a)
	}
	for {
		now := intercept.Now()
		for len(w.tasks) > 0 {
			(<-w.tasks)(now)
		}
		w.checkLease(now)
		more, _ := k.Receive(decide)
		now = intercept.Now()
		s.SetBacklog(k.Backlog())
		s.Flush(now)
		_ = k.Flush()
		w.trim(now)
		if w.empty != nil && s.Flows() == 0 {
			w.empty <- struct{}{}
			w.empty = nil
		}
		if w.quit {
			return w.leave(now)
		}
		if now = intercept.Now(); more {
			w.checkLoad(now, 0)
			continue
		}
		_ = k.Wait(min(s.Deadline(), w.trimAt, w.restAt), s.BatchDelay())
		woken := intercept.Now()
		w.checkLoad(woken, woken.Sub(now))
	}
}

func (w *worker) checkLoad(now units.Instant, waited time.Duration) {
	if w.load.observe(now, waited) {
		w.splitter.SetOverloaded(w.load.overloaded)
	}
}

// leave ends the loop's work. Bytes that are still held stay in the file for the
// next start.
func (w *worker) leave(now units.Instant) error {
	switch n := w.splitter.Flows(); {
	case n == 0:
	case w.pool.Durable():
		w.log.Warn("leaving held bytes to the next start; their flows wait until then", "flows", n, "held", w.pool.Used().String())
	default:
		w.log.Warn("resetting flows whose held bytes could not be delivered", "flows", n)
		w.splitter.Abort(now)
	}
	return w.kernel.Flush()
}

// trim gives spare memory back, if it is time to.
func (w *worker) trim(now units.Instant) {
	if now >= w.trimAt {
		w.trimAt = now.Add(trimInterval)
		w.pool.Trim()
	}
	if now >= w.restAt {
		// A collection costs in proportion to the flows.
		w.restAt, w.nextRest = units.Never, now.Add(time.Duration(w.splitter.Flows())*time.Millisecond)
		w.kernel.Trim()
		go debug.FreeOSMemory()
	}
}
