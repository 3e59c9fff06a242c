package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"

	"pepd/config"
	"pepd/intercept"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/held"
	"pepd/splitter"
)

// A layout says which queue has a flow.
type layout struct {
	queues int
	byFlow bool
}

// layouts are all that a config can ask for.
var layouts = []layout{{1, false}, {2, false}, {4, false}, {8, false}, {16, false}, {2, true}, {4, true}, {8, true}, {16, true}}

func layoutOf(in config.Intercept) layout { return layout{in.Queues, in.ByFlow && in.Queues > 1} }

// A store is the held-bytes files in the run directory, one for each queue.
type store struct {
	dir string
	layout
	images []*held.Image // what the last daemon left, until the workers have it
}

// openStore reads what the last daemon left. The rules must send each of its flows
// to the worker that gets it, so then that daemon's layout stands.
func openStore(cfg *config.Config, log *slog.Logger) (store, error) {
	dir := filepath.Dir(cfg.Control.Socket)
	for _, l := range layouts {
		if l == layoutOf(cfg.Intercept) {
			continue
		}
		old := store{dir: dir, layout: l}
		if err := old.read(); err != nil {
			return old, err
		}
		if slices.ContainsFunc(old.images, func(im *held.Image) bool { return im.Damaged || len(im.Flows) > 0 }) {
			log.Warn("the last daemon left flows behind, so intercept.queues and intercept.spread keep their old values until a clean restart", "queues", l.queues)
			return old, nil
		}
		if err := old.remove(); err != nil {
			return old, err
		}
	}
	s := store{dir: dir, layout: layoutOf(cfg.Intercept)}
	err := s.read()
	return s, err
}

func (s *store) path(index int) string {
	name := "held"
	if s.queues > 1 {
		name += fmt.Sprintf("-%d-of-%d", index+1, s.queues)
	}
	if s.byFlow {
		name += "-by-flow"
	}
	return filepath.Join(s.dir, name)
}

func (s *store) read() error {
	for i := range s.queues {
		image, err := held.ReadFile(s.path(i))
		if err != nil {
			return err
		}
		s.images = append(s.images, image)
	}
	return nil
}

// handTo gives each worker its splitter.
func (s *store) handTo(workers []*worker) error {
	totals := &radioTotals{sums: map[radio]*radioTotal{}}
	for i, w := range workers {
		var network datapath.Network = w.kernel
		if len(workers) > 1 {
			network = sharedKernel{w.kernel, totals}
		}
		if err := w.restore(s.path(i), s.images[i], network); err != nil {
			return err
		}
	}
	s.images = nil
	return nil
}

// restore starts the splitter on a new held-bytes file with the image's flows in
// it. If the run directory has no room for that, they are delivered from memory.
func (w *worker) restore(path string, image *held.Image, network datapath.Network) (err error) {
	size, flows := max(w.cfg.Limits.Memory, image.Size()), max(w.cfg.Limits.Flows, len(image.Flows))+1 // one to note damage in
	if w.pool, err = held.Create(path, size, flows, held.Boot()); err == nil && !w.pool.Reserve(image) {
		err = errors.Join(errors.New("no room for the bytes that are held already"), w.pool.Close())
	}
	if err != nil {
		w.log.Error("no flow will be split: make room in the run directory and restart", "error", err)
		if w.pool, err = held.Map(size, flows); err != nil {
			return err
		}
	}
	now := intercept.Now()
	w.kernel.ReadInto(w.pool)
	w.splitter = splitter.New(w.cfg, network, w.pool)
	w.splitter.Restore(now, image)
	w.pool.Shrink(w.cfg.Limits.Memory)

	if image.Damaged || slices.ContainsFunc(image.Flows, func(f held.Saved) bool { return f.Damaged }) {
		w.log.Error("the held-bytes file is damaged: the flows concerned are reset", "file", path)
	}
	if n := w.splitter.Flows(); n > 0 {
		w.log.Info("delivering what the last daemon held", "flows", n, "held", w.pool.Used().String())
	}
	if w.pool.Durable() {
		return w.pool.Publish()
	}
	w.applyRefusal(now)
	return removeFile(path)
}

// tidy removes the files if the workers, whose loops have ended, left nothing to do.
func (s *store) tidy(workers []*worker) error {
	if slices.ContainsFunc(workers, func(w *worker) bool { return w.splitter.Flows() > 0 || w.splitter.Suspicious() }) {
		return nil
	}
	return s.remove()
}

func (s *store) remove() error {
	var errs []error
	for i := range s.queues {
		errs = append(errs, removeFile(s.path(i)))
	}
	return errors.Join(errs...)
}

func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
