package testbed

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"

	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Host is one network namespace of a Bed.
type Host struct {
	// Name is "client", "gateway", "server", or "router1" and so on.
	Name string

	bed        *Bed
	subnet     subnet
	station    station
	congestion Congestion
	routes     []route

	mu sync.RWMutex // keeps ns from closing while a thread enters it
	ns netns.NsHandle
}

var baseSysctls = map[string]string{
	// No flow may learn from an earlier one.
	"net.ipv4.tcp_no_metrics_save": "1",
	// Packets still arrive by a radio that the routes have left.
	"net.ipv4.conf.all.rp_filter":     "0",
	"net.ipv4.conf.default.rp_filter": "0",
	// Addresses are usable at once, and idle links are silent.
	"net.ipv6.conf.all.accept_dad":               "0",
	"net.ipv6.conf.default.accept_dad":           "0",
	"net.ipv6.conf.default.router_solicitations": "0",
}

var routerSysctls = map[string]string{
	"net.ipv4.ip_forward":          "1",
	"net.ipv6.conf.all.forwarding": "1",
}

func newHost(b *Bed, name string, n subnet, s station, cfg HostConfig) (*Host, error) {
	h := &Host{Name: name, bed: b, subnet: n, station: s, congestion: cmp.Or(cfg.Congestion, CUBIC)}
	err := onBorrowedThread(func() (err error) {
		h.ns, err = netns.New()
		return err
	})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("create a network namespace, which needs root: %w", err)
	} else if err != nil {
		return nil, fmt.Errorf("create a network namespace: %w", err)
	}
	b.onClose(func() error {
		h.mu.Lock()
		defer h.mu.Unlock()
		return h.ns.Close()
	})

	settings := []map[string]string{baseSysctls}
	if name != "client" && name != "server" {
		settings = append(settings, routerSysctls)
	}
	for _, group := range append(settings, cfg.Sysctls) {
		for key, value := range group {
			if err := h.Sysctl(key, value); err != nil {
				return nil, err
			}
		}
	}
	return h, h.raise("lo", 0)
}

// Addr returns the host's address. For the gateway it is that of the wired
// side, which is the one the server sees under masquerading.
func (h *Host) Addr(f Family) netip.Addr { return h.subnet.prefix(f, h.station).Addr() }

// AddrPort returns Addr with a port.
func (h *Host) AddrPort(f Family, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(h.Addr(f), port)
}

// Do calls fn inside the host. Sockets that fn opens stay there, but
// goroutines that it starts do not run there.
func (h *Host) Do(fn func() error) error {
	return onBorrowedThread(func() error {
		if err := h.enter(); err != nil {
			return err
		}
		return fn()
	})
}

func (h *Host) enter() error {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if err := netns.Set(h.ns); err != nil {
		return fmt.Errorf("enter the %s: %w", h.Name, err)
	}
	return nil
}

// onBorrowedThread runs fn on a thread whose network namespace fn may change.
// If the thread cannot be put back it stays locked, and so the runtime retires
// it instead of running other goroutines in the wrong namespace.
func onBorrowedThread(fn func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			done <- fmt.Errorf("open the current network namespace: %w", err)
			return
		}
		err = fn()
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		done <- errors.Join(err, home.Close())
	}()
	return <-done
}

// Sysctl sets one of the host's network settings, such as "net.ipv4.tcp_ecn".
func (h *Host) Sysctl(key, value string) error {
	if !strings.HasPrefix(key, "net.") || strings.Contains(key, "/") {
		return fmt.Errorf("sysctl %s would change the whole machine: only net.* belongs to a host", key)
	}
	path := filepath.Join("/proc/sys", strings.ReplaceAll(key, ".", "/"))
	if err := h.Do(func() error { return os.WriteFile(path, []byte(value), 0) }); err != nil {
		return fmt.Errorf("set %s = %s on the %s: %w", key, value, h.Name, err)
	}
	return nil
}

// UnstampedTCP returns the sysctls of a host that has SACK but no timestamps.
func UnstampedTCP() map[string]string { return map[string]string{"net.ipv4.tcp_timestamps": "0"} }

// PlainTCP returns the sysctls of a host that has neither SACK nor timestamps.
func PlainTCP() map[string]string {
	return map[string]string{"net.ipv4.tcp_sack": "0", "net.ipv4.tcp_timestamps": "0"}
}
