package integration

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

func (r *rig) heldFile() string { return filepath.Join(filepath.Dir(r.pepd.Socket), "held") }

// crashHolding kills a daemon that holds oneFlight of a new flow, and leaves the
// receiver deaf. The bytes are returned too.
func (r *rig) crashHolding(d direction) (f *flow, deaf probe, data []byte) {
	r.t.Helper()
	f = r.connect()
	s := f.stream(d)
	var sent bytes.Buffer
	s.source = io.TeeReader(s.source, &sent)
	deaf = r.strand(s, r.receiver(d))
	r.requireSplit(1)
	r.pepd.Kill()
	return f, deaf, sent.Bytes()
}

func TestHeldBytesOutlastCrashesInARow(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		eachFamily(t, testbed.Config{}, func(t *testing.T, r *rig) {
			f, deaf, _ := r.crashHolding(d)
			require.NoError(t, f.stream(d).from.CloseWrite())
			r.start()
			r.pepd.Kill()
			r.start()
			require.Equal(t, 1, r.totals().FlowsRestored)

			deaf.remove()
			r.requireEnd(f.stream(d), f.stream(d).drain(), io.EOF)
			r.pass(units.MiB, f.stream(!d))
			r.awaitNoFlows()
		})
	})
}

func TestHeldFileIsPrivateAndGoesWithACleanStop(t *testing.T) {
	r := newRig(t, testbed.Config{})
	f, deaf, _ := r.crashHolding(download)
	info, err := os.Stat(r.heldFile())
	require.NoError(t, err)
	assert.Equal(t, fs.FileMode(0o600), info.Mode())

	r.start()
	deaf.remove()
	r.shut(f.down, f.up)
	require.NoError(t, r.pepd.Stop(r.ctx))
	left, err := os.ReadDir(filepath.Dir(r.heldFile()))
	require.NoError(t, err)
	assert.Empty(t, left)
}

func TestLogsHoldNoPayload(t *testing.T) {
	const secret = "swordfish"
	r := newRig(t, testbed.Config{}, "[limits]", `stop_timeout = "1s"`)
	s := r.connect().down
	text := strings.Repeat(secret, int(oneFlight))
	s.source, s.expected = strings.NewReader(text), strings.NewReader(text)
	deaf := r.strand(s, r.Client)
	require.NoError(t, r.pepd.Stop(r.ctx))
	log := r.pepd.Log()
	r.start()
	deaf.remove()
	r.shut(s)
	require.Equal(t, 1, r.totals().FlowsRestored)
	log += r.pepd.Log()
	assert.Contains(t, log, "delivering")
	assert.NotContains(t, log, secret)
}

func TestDamagedFileResetsItsFlows(t *testing.T) {
	const firstSlot, note, progress = 64 << 10, 16, 224
	flip := func(file []byte, at int) []byte {
		file[at] ^= 1
		return file
	}
	eachDirection(t, func(t *testing.T, d direction) {
		for name, damage := range map[string]func(file []byte, dataAt int) []byte{
			"data":      func(file []byte, dataAt int) []byte { return flip(file, dataAt+100) },
			"slot":      func(file []byte, _ int) []byte { return flip(file, firstSlot+note+20) },
			"progress":  func(file []byte, _ int) []byte { clear(file[firstSlot+progress:][:96]); return file },
			"header":    func(file []byte, _ int) []byte { return flip(file, 12) },
			"truncated": func(file []byte, dataAt int) []byte { return file[:dataAt+100] },
			"emptied":   func([]byte, int) []byte { return nil },
		} {
			t.Run(name, func(t *testing.T) {
				r := newRig(t, testbed.Config{}, "[limits]", `memory = "1MiB"`)
				f, deaf, data := r.crashHolding(d)
				file, err := os.ReadFile(r.heldFile())
				require.NoError(t, err)
				dataAt := bytes.Index(file, data[:64])
				require.Positive(t, dataAt)
				require.NoError(t, os.WriteFile(r.heldFile(), damage(file, dataAt), 0))
				deaf.remove()

				r.start()
				r.awaitLogged("damaged")
				assert.Zero(t, r.totals().FlowsRestored)
				for _, s := range []*stream{f.up, f.down} {
					end := s.write(1) // a host is reset when it next speaks, if not before
					if end == nil {
						end = f.stream(s == f.down).drain()
					}
					require.ErrorIs(t, end, unix.ECONNRESET)
				}
				assert.Zero(t, f.stream(d).checked.Load())

				r.exchange(r.connect(), little)
				r.requireSplit(1)
			})
		}
	})
}

func TestRestartWithLessMemoryThanIsHeld(t *testing.T) {
	const size, limit = 2 * units.MiB, units.MiB
	r := newRig(t, smallBuffers())
	var stalled []func()
	for r.totals().BytesHeld <= 3*limit {
		stalled = append(stalled, r.stall(r.connect().down, size, 32*units.MiB))
	}
	r.requireSplit(len(stalled))
	r.pepd.Kill()
	r.start("[limits]", `memory = "1MiB"`)
	assert.Positive(t, r.totals().FlowsRestored)
	assert.Zero(t, r.totals().FlowsGivenUp)
	assert.Greater(t, r.totals().BytesHeld, limit)
	for _, resume := range stalled {
		resume()
	}
	r.awaitNoFlows()

	// From here on the new limit holds, of which one client gets half.
	for stalled = nil; r.totals().Unsplit["memory"] == 0; {
		stalled = append(stalled, r.stall(r.connect().down, size, limit/2))
	}
	for _, resume := range stalled {
		resume()
	}
}

// smallRunDirectory gives the daemon a tmpfs, which exists only in the mount
// namespace of a process of the bed. fill uses up its room, until free.
func (r *rig) smallRunDirectory() (fill, free func()) {
	r.t.Helper()
	r.need("unshare", "mount")
	point := filepath.Join(r.Dir, "small")
	require.NoError(r.t, os.Mkdir(point, 0o700))
	holder, err := r.Gateway.Start("unshare", "--mount", "--propagation=private",
		"sh", "-c", `mount -t tmpfs -o size=2m small "$0" && echo mounted && exec sleep 3600`, point)
	require.NoError(r.t, err)
	r.await("the tmpfs is mounted", func() bool { return holder.Log() != "" })
	require.Equal(r.t, "mounted", strings.TrimSpace(holder.Log()))
	inside := filepath.Join("/proc", strconv.Itoa(holder.PID()), "root", point)
	require.NoError(r.t, os.Symlink(inside, filepath.Join(r.Dir, "run")))

	filler := filepath.Join(inside, "filler")
	fill = func() { require.ErrorIs(r.t, os.WriteFile(filler, make([]byte, 4*units.MiB), 0o600), unix.ENOSPC) }
	return fill, func() { require.NoError(r.t, os.Remove(filler)) }
}

func TestRunDirectoryFullAtStart(t *testing.T) {
	r := newIdleRig(t, testbed.Config{})
	fill, _ := r.smallRunDirectory()
	fill()
	r.start()
	assert.Contains(t, r.radio().Problem, "run directory is full")
	r.requireLeftAlone(r.connect(), "run_directory")
	require.NoError(t, r.pepd.Stop(r.ctx))
}

func TestRunDirectoryFillsUp(t *testing.T) {
	r := newIdleRig(t, slowToward(download))
	fill, free := r.smallRunDirectory()
	r.start()
	quiet := r.connect()
	finish := r.keepBusy(r.connect().down)
	r.requireSplit(2)

	fill()
	r.await("a flow goes unsplit", func() bool {
		r.exchange(r.connect(), 4*little)
		return r.totals().Unsplit["run_directory"] > 0
	})
	r.exchange(quiet, units.MiB)
	finish()

	free()
	before := r.totals().FlowsSplit
	r.await("flows are split again", func() bool {
		r.exchange(r.connect(), little)
		return r.totals().FlowsSplit > before
	})
	assert.Zero(t, r.totals().FlowsGivenUp)
}

func TestSmallRunDirectoryGoesToHeldBytesAndNotToBuffers(t *testing.T) {
	r := newIdleRig(t, testbed.Config{})
	r.smallRunDirectory()
	r.start("[limits]\nflow_buffer = \"256KiB\"")
	var streams []*stream
	for range 4 {
		streams = append(streams, r.connect().down)
	}
	r.pass(16*units.MiB, streams...)
	r.exchange(r.connect(), little)
	r.requireStillSplit(5)
}

func TestRunDirectoryFullAtRestart(t *testing.T) {
	r := newIdleRig(t, testbed.Config{})
	fill, _ := r.smallRunDirectory()
	r.start()
	f, deaf, _ := r.crashHolding(download)
	fill()
	r.start()
	require.Equal(t, 1, r.totals().FlowsRestored)
	deaf.remove()
	require.NoError(t, f.down.read(oneFlight))
	r.exchange(f, little)
	r.shut(f.up, f.down)
}

func TestRestartWhileTheFlowsFirstRadioIsDown(t *testing.T) {
	t.Parallel()
	for name, comesBackBy := range map[string]testbed.Radio{"the same": testbed.First, "another": testbed.Second} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, twoRadios())
			f := r.connect()
			r.exchange(f, little)
			deaf := r.strand(f.down, r.Client)
			r.requireSplit(1)
			r.pepd.Kill()
			r.ip(r.Gateway, "link set %s down", testbed.RadioInterface)
			r.start()
			deaf.remove()
			require.Equal(t, 1, r.totals().FlowsRestored)

			if comesBackBy == testbed.First {
				r.ip(r.Gateway, "link set %s up", testbed.RadioInterface)
			}
			require.NoError(t, r.Steer(testbed.Down, comesBackBy))
			require.NoError(t, r.Steer(testbed.Up, comesBackBy))
			require.NoError(t, f.down.read(oneFlight))
			r.exchange(f, little)
		})
	}
}

func TestDamageIsRememberedOverASecondRestart(t *testing.T) {
	r := newRig(t, testbed.Config{})
	f, deaf, _ := r.crashHolding(download)
	require.NoError(t, os.WriteFile(r.heldFile(), nil, 0))
	deaf.remove()
	r.start()
	require.NoError(t, r.pepd.Stop(r.ctx))
	r.start()
	require.NoError(t, f.down.write(1))
	require.ErrorIs(t, f.down.read(oneFlight), unix.ECONNRESET)
}
