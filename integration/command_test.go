package integration

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/lab/testbed"
)

const goodConfig = "[[link]]\nname = \"radio\"\ninterface = \"" + testbed.RadioInterface + "\"\n"

// badConfig has mistakes on lines 4 and 6.
const badConfig = goodConfig + "rate = 5000\n[limits]\nmemroy = \"8MiB\"\n"

// A result is how a command ended.
type result struct {
	exit           int
	stdout, stderr string
}

// unprivileged runs pepd as an ordinary user, outside any bed.
func unprivileged(t *testing.T, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = filepath.Dir(binary), &stdout, &stderr
	if os.Geteuid() == 0 {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	if err := cmd.Run(); err != nil {
		require.ErrorAs(t, err, new(*exec.ExitError))
	}
	return result{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

// publicFile writes a file that any user can read, beside the binary.
func publicFile(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(binary), t.Name()+".toml")
	require.NoError(t, os.WriteFile(path, []byte(content), 0o600))
	require.NoError(t, os.Chmod(path, 0o644))
	return path
}

func TestCheckAcceptsAGoodFile(t *testing.T) {
	t.Parallel()
	got := unprivileged(t, "check", "--config", publicFile(t, goodConfig))
	assert.Zero(t, got.exit)
	assert.Empty(t, got.stderr)
}

func TestCheckListsEveryMistake(t *testing.T) {
	t.Parallel()
	path := publicFile(t, badConfig)
	got := unprivileged(t, "check", "--config", path)
	assert.Equal(t, 1, got.exit)
	assert.Empty(t, got.stdout)
	lines := strings.Split(strings.TrimSpace(got.stderr), "\n")
	require.Len(t, lines, 2)
	assert.Contains(t, lines[0], path+":4: link.rate: 5000 has no unit")
	assert.Contains(t, lines[1], path+`:6: limits.memroy: unknown key: did you mean "memory"?`)
}

func TestCheckNamesAMissingFile(t *testing.T) {
	t.Parallel()
	got := unprivileged(t, "check", "--config", "absent.toml")
	assert.Equal(t, 1, got.exit)
	assert.Contains(t, got.stderr, "absent.toml")
}

func TestStatusFailsWithNoDaemon(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(filepath.Dir(binary), "absent.sock")
	got := unprivileged(t, "status", "--json", "--socket", socket)
	assert.Equal(t, 1, got.exit)
	assert.Empty(t, got.stdout)
	assert.Contains(t, got.stderr, socket)
}

func TestVersion(t *testing.T) {
	t.Parallel()
	assert.Equal(t, result{stdout: "pepd " + builtVersion + "\n"}, unprivileged(t, "version"))
}

func TestBinaryIsStatic(t *testing.T) {
	t.Parallel()
	file, err := elf.Open(binary)
	require.NoError(t, err)
	defer file.Close()
	require.NotEmpty(t, file.Progs)
	for _, segment := range file.Progs {
		assert.NotContains(t, []elf.ProgType{elf.PT_INTERP, elf.PT_DYNAMIC}, segment.Type)
	}
}

func TestStatusNamesTheLink(t *testing.T) {
	r := newRig(t, testbed.Config{})
	radio := r.radio()
	assert.Equal(t, "radio", radio.Name)
	assert.Equal(t, testbed.RadioInterface, radio.Interface)
	assert.Contains(t, r.run(r.Gateway, binary, "status", "--socket", r.pepd.Socket), testbed.RadioInterface)
}

// refusedRun runs a daemon that must not start, and returns what it printed.
// Any wrapper is a program that runs it, with that program's arguments.
func (r *rig) refusedRun(config, socket string, wrapper ...string) string {
	r.t.Helper()
	path := r.file("refused.toml", fmt.Sprintf("%s[control]\nsocket = %q\n", config, socket))
	wrapper = append(wrapper, binary, "run", "--config", path)
	p, err := r.Gateway.Start(wrapper[0], wrapper[1:]...)
	require.NoError(r.t, err)
	var exit *exec.ExitError
	require.ErrorAs(r.t, p.Wait(r.ctx), &exit)
	assert.Equal(r.t, 1, exit.ExitCode())
	return strings.TrimSpace(p.Log())
}

func (r *rig) spareSocket() string { return filepath.Join(r.Dir, "spare", "pepd.sock") }

func TestBadConfigChangesNothing(t *testing.T) {
	r := newIdleRig(t, testbed.Config{})
	before := r.run(r.Gateway, "nft", "list ruleset")
	assert.Contains(t, r.refusedRun(badConfig, r.spareSocket()), ":4: link.rate: ")
	assert.Equal(t, before, r.run(r.Gateway, "nft", "list ruleset"))
	assert.NoDirExists(t, filepath.Dir(r.spareSocket()))
}

func TestMissingCapabilityIsNamed(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"net_admin", "net_raw"} {
		t.Run(name, func(t *testing.T) {
			r := newIdleRig(t, testbed.Config{})
			r.need("setpriv")
			message := r.refusedRun(goodConfig, r.spareSocket(), "setpriv", "--bounding-set=-"+name, "--inh-caps=-all")
			assert.Contains(t, message, "CAP_"+strings.ToUpper(name))
			assert.NotContains(t, message, "\n", "there should be one message")
			assert.False(t, r.hasPepdTable())
		})
	}
}

func TestSecondDaemonIsRefused(t *testing.T) {
	t.Parallel()
	for _, shared := range []string{"socket", "queue"} {
		t.Run(shared, func(t *testing.T) {
			r := newRig(t, slowToward(download))
			finish := r.keepBusy(r.connect().down)

			config, socket := goodConfig, r.spareSocket()
			if shared == "socket" {
				config, socket = goodConfig+"[intercept]\nqueue = 7371\n", r.pepd.Socket
			}
			assert.Contains(t, r.refusedRun(config, socket), shared)

			assert.Equal(t, 1, r.totals().FlowsActive)
			assert.Zero(t, r.totals().FlowsHandedBack)
			finish()
			r.exchange(r.connect(), little)
			r.requireSplit(2)
		})
	}
}

func TestDoctorFailsIfItsReportIsLost(t *testing.T) {
	r := newRig(t, testbed.Config{})
	got := r.attempt("sh", "-c", `"$0" doctor --config "$1" >/dev/full`, binary, r.pepd.ConfigPath)
	assert.Equal(t, 1, got.exit)
	assert.Contains(t, got.stderr, "no space left")
}
