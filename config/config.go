// Package config turns pepd's TOML or UCI file into validated settings, and decides
// which policy a flow gets. The file reference.toml shows every key.
package config

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"time"

	"github.com/pelletier/go-toml/v2/unstable"

	"pepd/internal/engine/units"
)

// DefaultSocket is where the daemon answers `pepd status` unless the file says otherwise.
const DefaultSocket = "/run/pepd/pepd.sock"

// maxFileSize is far above any real configuration, and keeps a wrong path,
// such as a log or a device, from filling a small router's memory.
const maxFileSize = units.MiB

// A Config is a validated file, with defaults in place of the keys it leaves out.
type Config struct {
	Control   Control
	Intercept Intercept
	Limits    Limits
	Metrics   Metrics
	Links     []Link

	rules    []rule
	warnings []string
	// networkState is the file that has the devices of logical interfaces, if a link names one.
	networkState string
}

// Control says how the daemon is reached.
type Control struct {
	// Socket is the absolute path of a Unix socket. Its folder is the run directory.
	Socket string
}

// Metrics says where Prometheus may fetch the counters.
type Metrics struct {
	// Listen is the zero value if nowhere.
	Listen netip.AddrPort
	// StatusPage serves a page for the browser there too, and ShowAddresses lets it name hosts.
	StatusPage, ShowAddresses bool
}

// Intercept names the kernel resources that pepd must not share with another program.
type Intercept struct {
	// Queue is the first NFQUEUE number.
	Queue uint16
	// Queues is how many are used, each by a packet loop of its own. It is a power of two.
	Queues int
	// ByFlow spreads each client's flows over the queues. Without it they stay together.
	ByFlow bool
	// Mark is the one bit of the conntrack mark that tags split flows.
	Mark uint32
}

// Limits bounds what the daemon holds, and for how long.
type Limits struct {
	// Flows is the most flows that are split at once.
	Flows int
	// FlowsPerClient is the most of them that one host may have opened.
	FlowsPerClient int
	// Handshakes is the most unfinished handshakes that are followed at once.
	Handshakes int
	// Memory bounds the held bytes of all flows together.
	Memory units.Bytes
	// FlowBuffer bounds the held bytes of one direction of one flow. It may
	// exceed Memory, which is then the bound.
	FlowBuffer units.Bytes
	// IdleTimeout is how long a flow may be quiet before it is handed back to the kernel.
	IdleTimeout time.Duration
	// SilenceTimeout is how long a host may answer nothing before its flow is reset.
	SilenceTimeout time.Duration
	// StopTimeout is how long a stopping daemon waits for held bytes to be
	// delivered before it leaves them to the next start.
	StopTimeout time.Duration
}

// A Link is a wireless link, known by the interface that leads to it.
type Link struct {
	// Name is what policies and status reports call the link.
	Name string
	// Interface need not exist yet, as modems and access points come and go.
	Interface string
	// Network is the logical interface of OpenWrt's that Interface is the device of, or "".
	Network string
	// Ports names the ports of a bridge that lead to radios, with spaces between. If it is
	// empty, they are those that are Wi-Fi interfaces, or all if none is.
	Ports string
	// Rate is a hint, in IP bits per second. It is 0 if the file gives none.
	Rate units.Rate
	// RTT is a hint of the round trip with empty queues. It is 0 if the file gives none.
	RTT time.Duration
	// DelayTarget is the most queueing delay that the controller aims for. It is 0 if the file gives none.
	DelayTarget time.Duration
	// RedundancyBudget caps the bytes sent more than once on purpose. If it is 0,
	// the cap is a share of each station's rate.
	RedundancyBudget units.Rate
	QuickStart       QuickStart
	// RefuseQUIC has new QUIC connections across the link refused, so that hosts use TCP.
	RefuseQUIC bool
}

// QuickStart says how a link's spare rate is granted. Its zero value is the default.
type QuickStart struct {
	WholePath WholePath
	// Wire turns on the options of RFC 4782.
	Wire      bool
	Algorithm GrantAlgorithm
	// Average judges the link's load by a moving average, not by its recent peak.
	Average bool
}

// WholePath says whether a link is all that lies between the router and its peers.
type WholePath uint8

// The choices: "auto", "yes" and "no".
const (
	WholePathAuto WholePath = iota
	WholePathYes
	WholePathNo
)

// A GrantAlgorithm decides on Quick-Start requests.
type GrantAlgorithm uint8

// The choices: "target", "share" and "extreme".
const (
	GrantTarget GrantAlgorithm = iota
	GrantShare
	GrantExtreme
)

// ParseRate reads a link's rate as the file would have it.
func ParseRate(s string) (units.Rate, error) { return linkRate(value{kind: unstable.String, text: s}) }

// ParseRTT reads a link's round trip as the file would have it.
func ParseRTT(s string) (time.Duration, error) { return linkRTT(value{kind: unstable.String, text: s}) }

// Load reads and validates the file at path. If the file has mistakes, the
// error lists them all in line order, one to a line, in the form
//
//	FILE:LINE: key: what is wrong: remedy
//
// A file that begins with a line such as "config link" is read as OpenWrt's UCI.
func Load(path string) (*Config, error) {
	c, _, err := load(path)
	if err != nil {
		return nil, err
	}
	return c, nil
}

// SocketOf returns control.socket from the file at path, whatever mistakes it has in other keys.
func SocketOf(path string) (string, error) {
	c, _, err := load(path)
	if c == nil {
		return "", err
	}
	return c.Control.Socket, nil
}

// load also returns the file as it was written. If that has mistakes, it returns what it has made of the rest.
func load(path string) (*Config, []*table, error) {
	data, err := readLimited(path)
	if err != nil {
		return nil, nil, err
	}
	return parseTables(path, data)
}

// Warnings returns what is valid in the file but cannot be meant, in the form of Load's mistakes.
func (c *Config) Warnings() []string { return c.warnings }

func readLimited(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(maxFileSize)+1))
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	if units.Bytes(len(data)) > maxFileSize {
		return nil, fmt.Errorf("%s: the file is larger than %v: check that this is the configuration", path, maxFileSize)
	}
	return data, nil
}

func parseTables(path string, data []byte) (*Config, []*table, error) {
	text, err := toText(data)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", path, err)
	}
	r := &report{path: path}
	if isUCI(path, text) {
		return parseUCI(text, r)
	}
	tables := group(scan(text, r), r)
	c := decode(tables, r)
	c.warnOfShadows(tables, r)
	return c, tables, r.err()
}
