package integration

import (
	"context"
	"encoding/json"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/testbed"
)

const (
	// testTimeout bounds a whole test. It is there to end a hang, not to judge speed.
	testTimeout  = time.Minute
	pollInterval = 20 * time.Millisecond
)

var families = []testbed.Family{testbed.IPv4, testbed.IPv6}

// slowLink is slower than any processor, so that a queue builds in front of it.
func slowLink() emu.Config {
	return emu.Config{Rate: 20 * units.Mbit, Delay: 5 * time.Millisecond, QueuePackets: 100}
}

// A rig is one test's bed, with the daemon on its gateway. Its methods fail the
// test, so they belong to the test's own goroutine.
type rig struct {
	*testbed.Bed
	t    *testing.T
	ctx  context.Context
	pepd *testbed.Pepd
	// family is used for every connection, IPv4 unless the test changes it.
	family testbed.Family
	serial uint16
}

// newRig builds a bed and starts pepd, with extra added to its configuration.
func newRig(t *testing.T, cfg testbed.Config, extra ...string) *rig {
	t.Helper()
	r := newIdleRig(t, cfg)
	r.start(extra...)
	return r
}

// newIdleRig builds a bed without starting pepd. The test becomes parallel.
func newIdleRig(t *testing.T, cfg testbed.Config) *rig {
	t.Helper()
	if os.Geteuid() != 0 {
		cannotRun(t, "network namespaces need root")
	}
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), testTimeout)
	t.Cleanup(cancel)
	r := &rig{Bed: newBed(t, cfg), t: t, ctx: ctx}
	t.Cleanup(r.explainFailure)
	r.need("nft", "ip")
	return r
}

func newBed(t *testing.T, cfg testbed.Config) *testbed.Bed {
	t.Helper()
	bed, err := testbed.New(cfg)
	require.NoError(t, err)
	t.Cleanup(func() { assert.NoError(t, bed.Close()) })
	return bed
}

func (r *rig) need(programs ...string) {
	r.t.Helper()
	for _, name := range programs {
		if _, err := exec.LookPath(name); err != nil {
			cannotRun(r.t, name+" is not installed: run make packages")
		}
	}
}

func (r *rig) start(extra ...string) {
	r.t.Helper()
	d, err := r.StartPepd(r.ctx, testbed.PepdConfig{Binary: binary, Extra: strings.Join(extra, "\n")})
	require.NoError(r.t, err)
	r.pepd = d
}

// allow gives a long test more than the usual time.
func (r *rig) allow(more time.Duration) {
	ctx, cancel := context.WithTimeout(r.t.Context(), testTimeout+more)
	r.t.Cleanup(cancel)
	r.ctx = ctx
}

func (r *rig) signal(sig syscall.Signal) {
	r.t.Helper()
	require.NoError(r.t, r.pepd.Signal(sig))
}

// explainFailure shows the state of the daemon and the hosts before the bed goes.
func (r *rig) explainFailure() {
	if !r.t.Failed() || r.pepd == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
	defer cancel()
	last, _ := r.pepd.Status(ctx) // empty if the daemon is gone, which its log explains
	r.t.Logf("status: %s\nlog: %s", strings.Join(strings.Fields(string(last.Raw)), " "), r.pepd.Log())
	for _, h := range []*testbed.Host{r.Client, r.Server} {
		if out, err := h.Run(ctx, "ss", "-Htnio"); err == nil {
			r.t.Logf("%s: %.2000s", h.Name, out)
		}
	}
}

// next returns a number that this rig has not yet used as a port, a name or a seed.
func (r *rig) next() uint16 {
	r.serial++
	return 5000 + r.serial
}

// run returns all that a program prints. That goes to a file, because the bed
// gives a pipe only a second to drain, which a busy machine can overrun.
func (r *rig) run(h *testbed.Host, name string, args ...string) string {
	r.t.Helper()
	file, err := os.Create(filepath.Join(r.Dir, "output"))
	require.NoError(r.t, err)
	defer file.Close()
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = file, file
	p, err := h.StartCmd(cmd)
	require.NoError(r.t, err)
	ended := p.Wait(r.ctx)
	out, err := os.ReadFile(file.Name())
	require.NoError(r.t, err)
	require.NoError(r.t, ended, "%s %v printed %.2000q", name, args, out)
	return string(out)
}

// file writes a file in the bed's folder and returns its path.
func (r *rig) file(name, content string) string {
	r.t.Helper()
	path := filepath.Join(r.Dir, name)
	require.NoError(r.t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// await polls until done reports true.
func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for !done() {
		time.Sleep(pollInterval)
		// The margin keeps done from failing first, with a vaguer message.
		if deadline, _ := r.ctx.Deadline(); time.Until(deadline) < time.Second {
			r.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// radioStatus and totals add the fields that the test bed does not decode.
type radioStatus struct {
	testbed.LinkStatus
	MTUReductions int             `json:"mtu_reductions"`
	Problem       string          `json:"problem"`
	Rate          units.Rate      `json:"rate_bps"`
	Stations      []stationStatus `json:"stations"`
	Inbound       struct {
		Rate      units.Rate `json:"rate_bps"`
		Unsteered float64    `json:"unsteered"`
	} `json:"inbound"`
}

type stationStatus struct {
	Address netip.Addr `json:"address"`
	Port    string     `json:"port"`
	Flows   int        `json:"flows"`
	Rate    units.Rate `json:"rate_bps"`
	RTT     float64    `json:"rtt_ms"`
}

type totals struct {
	testbed.Totals
	FlowsWatched    int `json:"flows_watched"`
	FlowsRestored   int `json:"flows_restored"`
	FlowsGivenUp    int `json:"flows_given_up"`
	BadPackets      int `json:"bad_packets"`
	RequestsRefused int `json:"requests_refused"`
	Reloads         int `json:"reloads"`
	ReloadsRefused  int `json:"reloads_refused"`
	PacketsJoined   int `json:"packets_joined"`
	WindowTurns     int `json:"window_turns"`
}

type kernelStatus struct {
	QueueOverflows int `json:"queue_overflows"`
	LateVerdicts   int `json:"late_verdicts"`
	SendErrors     int `json:"send_errors"`
	ShaperDrops    int `json:"shaper_drops"`
	PacketsLogged  int `json:"packets_logged"`
	RulesRestored  int `json:"rules_restored"`
	Hangs          int `json:"hangs"`

	Devices map[string]string `json:"devices"`
}

type queueStatus struct {
	FlowsSplit int `json:"flows_split"`
}

type status struct {
	Comparing bool                 `json:"comparing"`
	Queues    []queueStatus        `json:"queues"`
	Totals    totals               `json:"totals"`
	Kernel    kernelStatus         `json:"kernel"`
	Links     []radioStatus        `json:"links"`
	Flows     []testbed.FlowStatus `json:"flows"`
}

func (r *rig) status() (st status) {
	r.t.Helper()
	require.NoError(r.t, json.Unmarshal([]byte(r.run(r.Gateway, binary, "status", "--json", "--socket", r.pepd.Socket)), &st))
	return st
}

func (r *rig) totals() totals {
	r.t.Helper()
	return r.status().Totals
}

func (r *rig) radio() radioStatus {
	r.t.Helper()
	links := r.status().Links
	require.NotEmpty(r.t, links)
	return links[0]
}

// requireSplit checks that pepd has split exactly n flows, and passed over none.
func (r *rig) requireSplit(n int) {
	r.t.Helper()
	r.requireCounts(n, nil)
}

// requireCounts checks how many flows pepd has split, and why it left the others.
func (r *rig) requireCounts(split int, unsplit map[string]int) {
	r.t.Helper()
	totals, sum := r.totals(), 0
	for reason, n := range unsplit {
		require.Equal(r.t, n, totals.Unsplit[reason], "flows unsplit for the reason %s, of %v", reason, totals.Unsplit)
		sum += n
	}
	require.Equal(r.t, sum, totals.FlowsUnsplit, "flows unsplit: %v", totals.Unsplit)
	require.Equal(r.t, split, totals.FlowsSplit, "flows split")
}

// requireCarried checks that pepd's own TCP moved the data over the radio, and
// did not hand the flows back to the kernel on the way.
func (r *rig) requireCarried(down, up units.Bytes) {
	r.t.Helper()
	radio := r.radio()
	require.GreaterOrEqual(r.t, radio.BytesSent, down, "bytes sent on the radio")
	require.GreaterOrEqual(r.t, radio.BytesReceived, up, "bytes received from the radio")
}

func (r *rig) awaitNoFlows() {
	r.t.Helper()
	r.await("pepd has no flow and holds nothing", func() bool {
		totals := r.totals()
		return totals.FlowsActive == 0 && totals.BytesHeld == 0
	})
}

func (r *rig) awaitHeld() {
	r.t.Helper()
	r.await("pepd holds bytes", func() bool { return r.totals().BytesHeld > 0 })
}

// eachFamily runs a test on IPv4 and on IPv6, with a rig for each.
func eachFamily(t *testing.T, cfg testbed.Config, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, family := range families {
		t.Run(family.String(), func(t *testing.T) {
			r := newRig(t, cfg)
			r.family = family
			test(t, r)
		})
	}
}

// A direction is one way that data can go, for tests that must hold both ways.
type direction bool

const (
	download direction = false
	upload   direction = true
)

func (d direction) String() string {
	if d == upload {
		return "upload"
	}
	return "download"
}

func (r *rig) receiver(d direction) *testbed.Host {
	if d == upload {
		return r.Server
	}
	return r.Client
}

func eachDirection(t *testing.T, test func(*testing.T, direction)) {
	t.Parallel()
	for _, d := range []direction{download, upload} {
		t.Run(d.String(), func(t *testing.T) { test(t, d) })
	}
}
