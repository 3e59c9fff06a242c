package tcptest

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// Play runs a script and closes the connection. It returns the first difference
// between the script and what happened.
func (c *Conn) Play(script string) error {
	for i, line := range strings.Split(script, "\n") {
		text, _, _ := strings.Cut(line, "#")
		for step := range strings.SplitSeq(text, ";") {
			err := c.step(strings.Fields(step))
			if err = errors.Join(err, c.fault); err != nil {
				return fmt.Errorf("line %d: %s\n%w%s", i, strings.TrimSpace(line), err, c.unmatched())
			}
		}
	}
	if len(c.sent) > 0 {
		return fmt.Errorf("after the last line: %w%s", errUnlisted, c.unmatched())
	}
	if c.Close(); c.Path().Occupied() != 0 {
		return fmt.Errorf("%d bytes in flight after Close", c.Path().InFlight())
	}
	return nil
}

var errUnlisted = errors.New("a segment is not in the script")

func (c *Conn) unmatched() string {
	var b strings.Builder
	for _, s := range c.sent {
		fmt.Fprintf(&b, "\nsent at %v: %s", s.at.Sub(Origin), c.format(&s))
	}
	return b.String()
}

func (c *Conn) step(words []string) error {
	if len(words) > 0 && c.wait(words[0]) {
		words = words[1:]
	}
	switch {
	case len(words) == 0:
		return nil
	case words[0] == ">":
		return c.expect(words[1:])
	case len(c.sent) > 0:
		return errUnlisted
	case words[0] == "<":
		return c.inject(words[1:])
	case words[0] == "is":
		return c.check(words[1:])
	}
	do := c.opts.Steps[words[0]]
	if do == nil {
		do = steps[words[0]]
	}
	if do == nil {
		return fmt.Errorf("unknown step %q", words[0])
	}
	var args []units.Bytes
	for _, w := range words[1:] {
		args = append(args, c.number(w))
	}
	do(c, args)
	c.Send(c)
	return nil
}

var steps = map[string]func(c *Conn, n []units.Bytes){
	"write":   func(c *Conn, n []units.Bytes) { c.Write(n[0]) },
	"close":   func(c *Conn, _ []units.Bytes) { c.Out.Finish(c.Out.End()) },
	"urgent":  func(c *Conn, n []units.Bytes) { c.Out.MarkUrgent(c.Seq(n[0])) },
	"read":    func(c *Conn, n []units.Bytes) { c.In.Release(c.theirs.Add(n[0])) },
	"mss":     func(c *Conn, n []units.Bytes) { c.LimitMSS(c.Now, n[0]) },
	"windows": func(c *Conn, n []units.Bytes) { c.Path().Controller().SetWindows(n[0], n[1]) },
	"clock": func(c *Conn, n []units.Bytes) {
		c.hostClock = c.epoch + packet.Timestamp(n[0])
		c.SetClock(c.Now, c.hostClock)
	},
}

// wait runs the timers up to the time that word names, if it names one.
func (c *Conn) wait(word string) bool {
	const quietTime = 1000 // wake-ups
	d, err := time.ParseDuration(word)
	until := Origin.Add(d)
	switch {
	case word == "next":
		until = units.Never - 1
	case err != nil:
		return false
	case word[0] == '+':
		until = c.Now.Add(d)
	case until < c.Now:
		c.fault = fmt.Errorf("it is %v already", c.Now.Sub(Origin))
	}
	for i := 0; c.Deadline() <= until && (word != "next" || len(c.sent) == 0); i++ {
		if i == quietTime {
			c.fault = errors.New("the timers keep firing")
			break
		}
		c.Now = max(c.Now, c.Deadline())
		c.Send(c)
	}
	if word != "next" {
		c.Now = until
	}
	return true
}

func (c *Conn) number(word string) units.Bytes {
	n, err := strconv.ParseInt(strings.Replace(word, "k", "000", 1), 10, 64)
	if err != nil {
		c.fault = err
	}
	return units.Bytes(n)
}

func (c *Conn) check(words []string) error {
	cwnd, ssthresh := c.Path().Controller().Windows()
	values := map[string]units.Bytes{
		"cwnd": cwnd, "ssthresh": ssthresh, "pipe": c.Path().InFlight(),
		"received": c.In.End().Sub(c.theirs), "rtt": units.Bytes(c.RTT().Microseconds()),
	}
	for field, value := range reflect.ValueOf(*c.Stats()).Fields() {
		values[field.Name] = units.Bytes(value.Int())
	}
	var errs []error
	for pair := range slices.Chunk(words, 2) {
		got, ok := values[pair[0]]
		if !ok || len(pair) < 2 {
			return fmt.Errorf("cannot check %q", pair)
		}
		if got != c.number(pair[1]) {
			errs = append(errs, fmt.Errorf("%s is %d, not %s", pair[0], got, pair[1]))
		}
	}
	return errors.Join(errs...)
}

// Intact reports whether the bytes held from the peer are the right ones.
func (c *Conn) Intact() bool {
	got := bytes.Join(c.In.AppendData(nil, c.In.Start(), c.In.Len()), nil)
	return bytes.Equal(got, Payload(packet.Block{Start: c.In.Start(), End: c.In.End()}))
}
