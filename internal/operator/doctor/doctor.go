// Package doctor finds out what would keep pepd from working on this router.
package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"pepd/config"
	"pepd/intercept"
	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
	"pepd/internal/operator/controlsocket"
	"pepd/internal/operator/display"
	"pepd/internal/operator/sizing"
)

// A Grade says how a check came out.
type Grade string

// The grades. Only Failed keeps pepd from working.
const (
	Passed  Grade = "ok"
	Warned  Grade = "warn"
	Failed  Grade = "FAIL"
	Skipped Grade = "skip"
)

// A Finding is the outcome of one check. Unless it has passed, Text has a remedy.
type Finding struct {
	Grade   Grade
	Subject string
	Text    string
}

func (f Finding) String() string {
	const indent = "\n                    "
	return fmt.Sprintf("%-4s  %-13s %s", f.Grade, f.Subject, strings.ReplaceAll(display.PlainLines(f.Text), "\n", indent))
}

type examination struct {
	cfg      *config.Config
	own      bool
	findings []Finding
}

// Examine checks the router for a daemon with cfg, which may be running. It changes nothing.
// own says that cfg is from a good file, and so is what that daemon should have.
func Examine(cfg *config.Config, own bool) []Finding {
	e := &examination{cfg: cfg, own: own}
	for _, warning := range cfg.Warnings() {
		e.add(Warned, "config", warning)
	}
	st, err := controlsocket.AskStatus(cfg.Control.Socket, control.Query{})
	e.kernel()
	if e.check("capabilities", intercept.CheckCapabilities(), "CAP_NET_ADMIN and CAP_NET_RAW") {
		survey := intercept.Inspect(cfg, !errors.Is(err, controlsocket.ErrNotRunning))
		e.modules(&survey)
		e.firewall(&survey)
	} else {
		e.add(Skipped, "netfilter", "modules, flow offload and marks cannot be checked without them")
	}
	e.forwarding()
	e.links()
	e.processor()
	e.runDirectory(err == nil)
	e.daemon(st, err)
	return e.findings
}

func (e *examination) add(grade Grade, subject, text string) {
	e.findings = append(e.findings, Finding{grade, subject, text})
}

// check fails the subject if there is an error, which must name its remedy.
func (e *examination) check(subject string, err error, good string) bool {
	if err != nil {
		e.add(Failed, subject, err.Error())
	} else {
		e.add(Passed, subject, good)
	}
	return err == nil
}

func (e *examination) kernel() {
	var name unix.Utsname
	_ = unix.Uname(&name) // it fails only for a bad pointer
	release := unix.ByteSliceToString(name.Release[:])
	var major, minor int
	if _, err := fmt.Sscanf(release, "%d.%d", &major, &minor); err == nil && (major < 5 || major == 5 && minor < 10) {
		e.add(Failed, "kernel", "Linux "+release+" is too old: upgrade to 5.10 or later")
		return
	}
	e.add(Passed, "kernel", "Linux "+release)
}

func (e *examination) modules(s *intercept.Survey) {
	e.check("conntrack", s.Conntrack, "nf_conntrack_netlink answers")
	e.check("queue", s.Queues, fmt.Sprintf("nfnetlink_queue has number %d for pepd", e.cfg.Intercept.Queue))
	e.check("nftables", s.Rules, "a rule can send packets to the queue")
	e.check("sending", s.Sending, "packet sockets open")
	if s.Log != nil {
		e.add(Skipped, "packet log", "pepd works without it, but is slower on a busy router:\n"+s.Log.Error())
	} else if s.Rules == nil {
		e.add(Passed, "packet log", "a busy router's bulk flows need not wait for verdicts")
	}
}

func (e *examination) firewall(s *intercept.Survey) {
	if s.Firewall != nil {
		e.add(Skipped, "firewall", s.Firewall.Error()+": flow offload and marks cannot be checked")
		return
	}
	if s.FlowTables > 0 {
		e.add(Passed, "flow offload", "the firewall has a flow table, which split flows are kept out of")
	} else {
		e.add(Passed, "flow offload", "the firewall has no flow table")
	}

	var clash error
	bit := e.cfg.Intercept.Mark
	if len(s.Clashes) > 0 {
		clash = fmt.Errorf("pepd needs bit 0x%08x of the conntrack mark to itself, but\n%s\n"+
			"give each a mask within 0x%08x, or set intercept.mark to a bit that they leave alone;\n\"nft -a list ruleset\" shows the handles",
			bit, strings.Join(s.Clashes, "\n"), ^bit)
	}
	e.check("marks", clash, fmt.Sprintf("no nftables rule gets in the way of bit 0x%08x of the conntrack mark", bit))
	if len(s.Sharers) > 0 {
		e.check("marks", nil, "pepd goes by conntrack labels, so it is harmless that\n"+strings.Join(s.Sharers, "\n"))
	}
}

func (e *examination) forwarding() {
	v4, v6 := Forwards("all")
	for _, l := range e.cfg.Links {
		own, _ := Forwards(l.Interface)
		v4 = v4 || own
	}
	const remedy4, remedy6 = "sysctl -w net.ipv4.ip_forward=1", "sysctl -w net.ipv6.conf.all.forwarding=1"
	switch {
	case v4 && v6:
		e.add(Passed, "forwarding", "IPv4 and IPv6")
	case v4:
		e.add(Passed, "forwarding", "IPv4 only; for IPv6 too, "+remedy6)
	case v6:
		e.add(Warned, "forwarding", "IPv6 only; for IPv4 too, "+remedy4)
	default:
		e.add(Failed, "forwarding", "the kernel forwards nothing, and pepd splits only forwarded flows: "+remedy4)
	}
}

func (e *examination) links() {
	all, _ := Interfaces() // they only refine the advice
	for _, l := range e.cfg.Links {
		about := fmt.Sprintf("%q on %s", l.Name, l.Interface)
		if problem := LinkProblem(l.Interface, all); problem != "" {
			e.add(Failed, "link", about+": "+problem)
		} else {
			e.add(Passed, "link", about+" is up")
		}
	}
}

func (e *examination) processor() {
	const subject = "processor"
	rate, err := sizing.Estimate()
	if err != nil {
		e.add(Skipped, subject, err.Error())
		return
	}
	grade, text := Passed, fmt.Sprintf("one core should carry roughly %v, and more where the drivers join packets", rate)
	for _, l := range e.cfg.Links {
		if l.Rate > rate {
			grade, text = Warned, text+fmt.Sprintf("\nlink %q is faster: raise intercept.queues, or bypass its bulk traffic by a policy", l.Name)
		}
	}
	e.add(grade, subject, text)
}

func (e *examination) runDirectory(running bool) {
	const subject = "run directory"
	dir := filepath.Dir(e.cfg.Control.Socket)
	nearest := dir // that exists
	for _, err := os.Stat(nearest); errors.Is(err, fs.ErrNotExist); _, err = os.Stat(nearest) {
		nearest = filepath.Dir(nearest)
	}
	var system unix.Statfs_t
	err := unix.Statfs(nearest+"/", &system)
	if err == nil && !running {
		err = unix.Access(nearest, unix.W_OK)
	}
	switch free := units.Bytes(system.Bavail) * units.Bytes(system.Bsize); {
	case err != nil:
		e.add(Failed, subject, fmt.Sprintf("%s: %v: give pepd's user the directory, or change control.socket", nearest, err))
	case free < e.cfg.Limits.Memory:
		e.add(Warned, subject, fmt.Sprintf("%s has %v free: make room, or lower limits.memory from %v", dir, free, e.cfg.Limits.Memory))
	case system.Type != unix.TMPFS_MAGIC:
		e.add(Warned, subject, dir+" is not on a tmpfs, so held bytes get written to storage: put control.socket under /run")
	default:
		e.add(Passed, subject, fmt.Sprintf("%s is on a tmpfs, with %v free", dir, free))
	}
}
