package doctor

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pepd/config"
	"pepd/internal/engine/datapath"
	"pepd/internal/engine/held"
	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
	"pepd/internal/operator/controlsocket"
	"pepd/internal/operator/display"
)

// Fixed returns the settings that sockets, rules and the held-bytes file are made by.
func Fixed(cfg *config.Config) map[string]string {
	listen := "off"
	if cfg.Metrics.Listen.IsValid() {
		listen = cfg.Metrics.Listen.String()
	}
	spread := "client"
	if cfg.Intercept.ByFlow {
		spread = "flow"
	}
	return map[string]string{
		"intercept.spread": spread,
		"control.socket":   cfg.Control.Socket,
		"intercept.queue":  fmt.Sprint(cfg.Intercept.Queue),
		"intercept.queues": fmt.Sprint(cfg.Intercept.Queues),
		"intercept.mark":   fmt.Sprintf("0x%08x", cfg.Intercept.Mark),
		"metrics.listen":   listen,
		"limits.memory":    fmt.Sprint(int64(cfg.Limits.Memory)),
		"limits.flows":     fmt.Sprint(cfg.Limits.Flows),
	}
}

// RestartNeeded names the keys of cfg that a daemon with the given Fixed settings cannot take, or returns "".
func RestartNeeded(running map[string]string, cfg *config.Config) string {
	changed := Fixed(cfg)
	maps.DeleteFunc(changed, func(key, value string) bool { return running[key] == value || running[key] == "" })
	if len(changed) == 0 {
		return ""
	}
	return strings.Join(slices.Sorted(maps.Keys(changed)), ", ") + " cannot change in a running daemon: restart it, which drops no flow"
}

// Abandoned says what a daemon that had the given socket has left undelivered, or returns "".
func Abandoned(socket string) string {
	entries, _ := os.ReadDir(filepath.Dir(socket))
	var flows int
	var size units.Bytes
	for _, entry := range entries {
		if name := entry.Name(); !strings.HasPrefix(name, "held") || strings.Contains(name, ".") || !entry.Type().IsRegular() {
			continue
		}
		image, err := held.ReadFile(filepath.Join(filepath.Dir(socket), entry.Name()))
		if err != nil {
			continue
		}
		for _, f := range image.Flows {
			if n := units.Bytes(len(f.Streams[0].Data) + len(f.Streams[1].Data)); n > 0 || f.Damaged {
				flows, size = flows+1, size+n
			}
		}
	}
	if flows == 0 {
		return ""
	}
	return fmt.Sprintf("pepd is dead, and held bytes are waiting: %v, of %s that cannot go on without them.\nStart pepd again, and it delivers them",
		size, display.Count(flows, "connection"))
}

func (e *examination) daemon(st *control.Status, err error) {
	const subject = "daemon"
	switch {
	case errors.Is(err, controlsocket.ErrNotRunning):
		if left := Abandoned(e.cfg.Control.Socket); left != "" {
			e.add(Failed, subject, left)
		} else {
			e.add(Skipped, subject, "none is running at "+e.cfg.Control.Socket)
		}
		return
	case err != nil:
		e.add(Failed, subject, err.Error())
		return
	}
	switch t := st.Totals; {
	case t.Unsplit[datapath.FlowOffload] > 0:
		e.add(Warned, subject, fmt.Sprintf("this kernel offloads flows in mid-handshake, before pepd can keep them out: upgrade it, or write\n"+
			"\"ct status assured ct mark & 0x%08x == 0\" at the start of the firewall's \"flow add\" rule", e.cfg.Intercept.Mark))
	case t.FlowsUnsplit-t.Unsplit[datapath.WiredPort]-t.Unsplit[datapath.Policy] > t.FlowsSplit:
		e.add(Warned, subject, fmt.Sprintf("most flows go unsplit (%s): see \"pepd flows --unsplit\"", control.Reasons(t.Unsplit)))
	default:
		e.add(Passed, subject, fmt.Sprintf("%s, %s split", st.Headline(), display.Count(t.FlowsSplit, "flow")))
	}
	for _, w := range st.Warnings {
		// These two are found from the file as it is now.
		if w.Kind != control.RestartNeeded && w.Kind != control.DeadPolicy {
			e.add(Warned, subject, w.Text)
		}
	}
	if keys := RestartNeeded(st.Fixed, e.cfg); keys != "" && e.own {
		e.add(Warned, subject, keys)
	}
}
