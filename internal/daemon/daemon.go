// Package daemon joins the kernel, the splitter and the control socket.
//
// Each queue has a worker: a packet loop with its own splitter and held-bytes
// file. Workers share only a count of each radio's bytes. The daemon's own
// goroutine sees to signals and to the lease on the rules.
package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/mdlayher/sdnotify"
	"golang.org/x/sync/errgroup"

	"pepd/config"
	"pepd/intercept"
	"pepd/internal/engine/units"
	"pepd/internal/operator/controlsocket"
	"pepd/internal/operator/doctor"
	"pepd/internal/operator/metrics"
)

const (
	// gcPercent favours memory. Packets allocate nothing, so collections are rare.
	gcPercent = 25
	// renewInterval leaves room for two renewals to fail.
	renewInterval = intercept.Lease * 3 / 10
)

// A Loader returns the settings as they are now.
type Loader func() (*config.Config, error)

type daemon struct {
	load     Loader
	settings atomic.Pointer[settings] // only the daemon's own goroutine stores them
	log      *slog.Logger
	version  string
	started  units.Instant

	control *controlsocket.Server
	store   store
	workers []*worker
	rules   *intercept.Rules
	systemd *sdnotify.Notifier // nil under any other parent

	reloadRequests chan chan<- error
	supervised     chan struct{} // closed when they are no longer taken
	monitor        monitor

	stopping                atomic.Bool
	reloads, reloadsRefused atomic.Int64
}

// Run intercepts until SIGTERM or SIGINT, and then hands every flow back. SIGHUP
// calls load again.
func Run(load Loader, version string, log *slog.Logger) (err error) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	signal.Ignore(syscall.SIGPIPE) // a log reader that goes away must not take the flows along
	defer signal.Stop(signals)

	d := &daemon{
		load: load, log: log, version: version, started: intercept.Now(),
		reloadRequests: make(chan chan<- error), supervised: make(chan struct{}),
	}
	cfg, err := load()
	if err != nil {
		return err
	}
	d.settings.Store(&settings{Config: cfg})
	if err := intercept.CheckCapabilities(); err != nil {
		return err
	}
	if d.control, err = controlsocket.Listen(cfg.Control.Socket); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.control.Close()) }()
	var exporter *metrics.Server
	if address := cfg.Metrics.Listen; address.IsValid() {
		if exporter, err = metrics.Listen(address); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, exporter.Close()) }()
	}
	defer func() { err = errors.Join(err, d.close()) }()
	if err := d.open(cfg); err != nil {
		return err
	}

	loops, failed := errgroup.WithContext(context.Background())
	for _, w := range d.workers {
		loops.Go(w.loop)
	}
	d.control.Serve(d)
	if exporter != nil {
		exporter.Serve(d)
		log.Info("serving metrics", "address", cfg.Metrics.Listen.String())
	}
	d.warnOfSettings()
	log.Info("intercepting", "version", version, "links", len(cfg.Links), "queue", cfg.Intercept.Queue, "queues", len(d.workers))
	d.systemd, _ = sdnotify.New()
	d.notify(sdnotify.Ready)

	loops.Go(d.watch)
	d.supervise(signals, failed.Done())
	close(d.supervised)
	d.each(func(w *worker, _ units.Instant) { w.quit = true })
	return errors.Join(loops.Wait(), d.store.tidy(d.workers))
}

// open starts intercepting, and takes up what the last daemon left.
func (d *daemon) open(cfg *config.Config) (err error) {
	if d.store, err = openStore(cfg, d.log); err != nil {
		return err
	}
	if d.store.layout != layoutOf(cfg.Intercept) {
		running := *cfg
		running.Intercept.Queues, running.Intercept.ByFlow = d.store.queues, d.store.byFlow
		d.settings.Store(&settings{Config: &running, pending: doctor.RestartNeeded(doctor.Fixed(&running), cfg)})
	}
	for i := range d.store.images {
		w, err := newWorker(d.share(cfg), i, d.log)
		if err != nil {
			return err
		}
		d.workers = append(d.workers, w)
	}
	if d.rules, err = intercept.InstallRules(d.share(cfg), d, d.log); err != nil {
		return err
	}
	return d.store.handTo(d.workers)
}

func (d *daemon) close() error {
	for _, w := range d.workers {
		w.end()
	}
	errs := []error{d.systemd.Close()}
	if d.rules != nil {
		errs = append(errs, d.rules.Close())
	}
	for _, w := range d.workers {
		errs = append(errs, w.close())
	}
	return errors.Join(errs...)
}

// share returns cfg with one worker's part of the limits.
func (d *daemon) share(cfg *config.Config) *config.Config {
	part, n := *cfg, d.store.queues
	part.Intercept.Queues, part.Intercept.ByFlow = n, d.store.byFlow
	part.Limits.Flows = max(1, cfg.Limits.Flows/n)
	if d.store.byFlow {
		part.Limits.FlowsPerClient = max(1, cfg.Limits.FlowsPerClient/n)
	}
	part.Limits.Handshakes = max(1, cfg.Limits.Handshakes/n)
	part.Limits.Memory = max(units.MiB, cfg.Limits.Memory/units.Bytes(n))
	part.Links = nil
	for _, l := range cfg.Links {
		l.RedundancyBudget /= units.Rate(n)
		part.Links = append(part.Links, l)
	}
	return &part
}

// supervise returns once a stop is complete or out of time, or a worker has failed.
func (d *daemon) supervise(signals <-chan os.Signal, failed <-chan struct{}) {
	renew := time.NewTicker(renewInterval)
	defer renew.Stop()
	var timeUp <-chan time.Time
	empty := make(chan struct{}, len(d.workers))
	for busy := len(d.workers); busy > 0; {
		select {
		case sig := <-signals:
			switch {
			case sig == syscall.SIGHUP:
				_ = d.reload() // it is in the log and the status
			case timeUp == nil:
				timeUp = time.After(d.settings.Load().Limits.StopTimeout)
				d.stop(empty)
			default:
				return // a second signal ends the wait
			}
		case result := <-d.reloadRequests:
			result <- d.reload()
		case <-renew.C:
			d.renewLease()
			d.followNetworks()
		case <-empty:
			busy--
		case <-timeUp:
			return
		case <-failed:
			return
		}
	}
}

// stop starts the hand-back. Each worker signals on empty when its own is done,
// and then goes on passing packets while it waits for the others.
func (d *daemon) stop(empty chan<- struct{}) {
	d.stopping.Store(true)
	d.notify(sdnotify.Stopping)
	var flows int
	var held units.Bytes
	d.each(func(w *worker, now units.Instant) {
		flows, held = flows+w.splitter.Flows(), held+w.pool.Used()
		w.stopping, w.empty = true, empty
		w.applyRefusal(now)
	})
	d.log.Info("stopping: handing flows back", "flows", flows, "held", held.String())
}

// renewLease keeps the rules in force, and systemd's watchdog quiet, for as long
// as every packet loop answers. The renewal itself is too slow for those loops.
func (d *daemon) renewLease() {
	from, crowded := intercept.Now(), intercept.TableCrowded()
	if !d.each(func(w *worker, now units.Instant) { w.warnOfDevices(); w.checkTable(now, crowded) }) {
		return
	}
	d.notify("WATCHDOG=1")
	if err := d.rules.Renew(); err != nil {
		d.log.Warn("cannot renew the rules", "error", err)
		return
	}
	d.each(func(w *worker, now units.Instant) { w.renewed(now, from) })
}

func (d *daemon) notify(state string) {
	if err := d.systemd.Notify(state); err != nil {
		d.log.Warn("cannot reach systemd", "error", err)
	}
}

// each has one packet loop after another run task, and reports false if any has ended.
func (d *daemon) each(task func(*worker, units.Instant)) bool {
	all := true
	for _, w := range d.workers {
		all = w.ask(func(now units.Instant) { task(w, now) }) && all
	}
	return all
}

// RulesLost implements intercept.Events.
func (d *daemon) RulesLost() {
	for _, w := range d.workers {
		w.do(func(now units.Instant) { w.splitter.Rejoin(now) })
	}
}

// HasLog is called by the rules.
func (d *daemon) HasLog() bool {
	return !slices.ContainsFunc(d.workers, func(w *worker) bool { return !w.kernel.HasLog() })
}

// MarkShared is called by the rules.
func (d *daemon) MarkShared(shared bool) {
	for _, w := range d.workers {
		w.do(func(units.Instant) {
			w.kernel.ShareMark(shared)
			w.splitter.Reclaim()
		})
	}
}

// Offload implements intercept.Events.
func (d *daemon) Offload(present bool) {
	if !present {
		return
	}
	d.log.Info("the firewall has a flow table; split flows are kept out of it")
	for _, w := range d.workers {
		w.do(func(now units.Instant) {
			w.kernel.Guard()
			w.splitter.Flush(now)
			w.splitter.Reclaim()
		})
	}
}
