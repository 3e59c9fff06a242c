package config

import (
	"math"
	"time"

	"pepd/internal/engine/units"
)

// This file is the whole vocabulary of the configuration. A new key is one row
// here; the tests then insist that reference.toml and the manual show it too.

func defaultConfig() *Config {
	return &Config{
		Control: Control{Socket: DefaultSocket},
		// Both are clear of what mwan3, pbr, Tailscale, zapret and sing-box use.
		Intercept: Intercept{Queue: 7370, Queues: 1, Mark: 0x08000000},
		Limits: Limits{
			Flows:          8192,
			FlowsPerClient: 4096,
			Handshakes:     4096,
			Memory:         32 * units.MiB,
			FlowBuffer:     8 * units.MiB,
			IdleTimeout:    time.Hour,
			SilenceTimeout: 15 * time.Minute,
			StopTimeout:    20 * time.Second,
		},
	}
}

func defaultPolicy() Policy {
	return Policy{
		Congestion:      Delay,
		WiredCongestion: Auto,
		MinRTO:          200 * time.Millisecond,
		Steering:        true,
		Sender:          Sender{LimitedTransmit: true, TailProbe: true, InitialWindow: 10, ByteCounting: true, WindowValidation: true},
		Thin: Thin{
			Packets: 4, Interval: 10 * time.Millisecond,
			Redundancy: RedundancyAuto, BundleSegments: 4, BundleBytes: 64 * units.KiB, SpareCopies: true,
			LinearTimeouts: true, FirstDuplicate: true, EarlyRetransmit: true, RTORestart: true,
			SegmentSplit: 1,
		},
		Timeouts:   Timeouts{Detection: DetectAuto, Response: RespondRevert, DCLORGuard: true},
		QuickStart: true,
		Handoff:    HandoffGrant,
	}
}

func (c *Control) keys() []key {
	return []key{
		one("socket", &c.Socket, socketPath),
	}
}

func (m *Metrics) keys() []key {
	return []key{
		one("listen", &m.Listen, listenAddress),
		one("status_page", &m.StatusPage, boolean),
		one("show_addresses", &m.ShowAddresses, boolean),
	}
}

func (i *Intercept) keys() []key {
	return []key{
		one("queue", &i.Queue, integer[uint16](0, math.MaxUint16)),
		one("queues", &i.Queues, queueCount),
		one("spread", &i.ByFlow, either("client", "flow")),
		one("mark", &i.Mark, markBit),
	}
}

func (l *Limits) keys() []key {
	return []key{
		one("flows", &l.Flows, integer(1, 1_000_000)),
		one("flows_per_client", &l.FlowsPerClient, integer(1, 1_000_000)),
		one("handshakes", &l.Handshakes, integer(1, 1_000_000)),
		one("memory", &l.Memory, size(units.MiB, units.GiB)),
		one("flow_buffer", &l.FlowBuffer, size(64*units.KiB, units.GiB)),
		one("idle_timeout", &l.IdleTimeout, duration(time.Second, 30*day)),
		one("silence_timeout", &l.SilenceTimeout, duration(time.Second, day)),
		one("stop_timeout", &l.StopTimeout, duration(0, time.Hour)),
	}
}

var (
	linkRate = rate(units.Kbit, 100*units.Gbit)
	linkRTT  = duration(time.Microsecond, time.Minute)
)

func (l *Link) keys(names, interfaces taken) []key {
	return []key{
		one("name", &l.Name, names.unique(linkName)).required(`"wlan"`),
		one("interface", &l.Interface, interfaces.unique(interfaceName)).required(`"wlan0"`),
		words("radio_ports", &l.Ports, interfaceName),
		one("rate", &l.Rate, linkRate),
		one("rtt", &l.RTT, linkRTT),
		one("delay_target", &l.DelayTarget, duration(time.Millisecond, 10*time.Second)),
		one("redundancy_budget", &l.RedundancyBudget, linkRate),
		one("refuse_quic", &l.RefuseQUIC, boolean),
		one("whole_path", &l.QuickStart.WholePath, numbered[WholePath]("auto", "yes", "no")),
		one("quick_start_wire", &l.QuickStart.Wire, boolean),
		one("grant_algorithm", &l.QuickStart.Algorithm, numbered[GrantAlgorithm]("target", "share", "extreme")),
		one("utilisation", &l.QuickStart.Average, either("peak", "average")),
	}
}

func (r *rule) keys(links taken) []key {
	p := &r.policy
	return []key{
		many("link", &r.links, links.member),
		many("prefix", &r.prefixes, prefix),
		many("port", &r.ports, ports),
		many("dscp", &r.dscps, dscp),
		many("mark", &r.marks, mark),

		one("action", &p.Bypass, either("split", "bypass")),
		one("congestion", &p.Congestion, keyword(Delay, Cubic, NewReno, BBR)),
		one("wired_congestion", &p.WiredCongestion, keyword(Auto, Cubic, NewReno, Delay, BBR)),
		one("steering", &p.Steering, boolean),
		one("min_rto", &p.MinRTO, duration(time.Millisecond, time.Minute)),

		one("nagle", &p.Sender.Nagle, boolean),
		one("limited_transmit", &p.Sender.LimitedTransmit, boolean),
		one("tail_probe", &p.Sender.TailProbe, boolean),
		one("initial_window", &p.Sender.InitialWindow, integer(1, 100)),
		one("byte_counting", &p.Sender.ByteCounting, boolean),
		one("window_validation", &p.Sender.WindowValidation, boolean),

		one("thin_test", &p.Thin.Static, either("dynamic", "static")),
		one("thin_packets", &p.Thin.Packets, integer(1, 100)),
		one("thin_interval", &p.Thin.Interval, duration(time.Millisecond, time.Second)),
		one("redundancy", &p.Thin.Redundancy, keyword(RedundancyAuto, RedundancyAlways, RedundancyOff)),
		one("bundle_segments", &p.Thin.BundleSegments, integer(0, 100)),
		one("bundle_bytes", &p.Thin.BundleBytes, size(1, 64*units.KiB)),
		one("spare_copies", &p.Thin.SpareCopies, boolean),
		one("loss_response", &p.Thin.TFRC, either("window", "tfrc")),
		one("linear_timeouts", &p.Thin.LinearTimeouts, boolean),
		one("first_duplicate", &p.Thin.FirstDuplicate, boolean),
		one("early_retransmit", &p.Thin.EarlyRetransmit, boolean),
		one("rto_restart", &p.Thin.RTORestart, boolean),
		one("segment_split", &p.Thin.SegmentSplit, integer(1, 8)),

		one("timeout_detection", &p.Timeouts.Detection,
			keyword(DetectAuto, DetectFRTO, DetectSACKFRTO, DetectEifel, DetectDSACK, DetectDCLOR, DetectNone)),
		one("timeout_response", &p.Timeouts.Response, keyword(RespondRevert, RespondHalve, RespondRestart, RespondRFC4015)),
		one("dclor_guard", &p.Timeouts.DCLORGuard, boolean),

		one("quick_start", &p.QuickStart, boolean),
		one("handoff", &p.Handoff, keyword(HandoffGrant, HandoffThreshold, HandoffSlowStart, HandoffNone)),
	}
}

// A section is a table that the file may have.
type section struct {
	name string
	// repeats is set for a table that is written [[name]], once for each item.
	repeats bool
	// open returns the keys of one such table, bound to where their values go.
	open func() []key
}

// sections returns the tables that fill c. Policies refer to links, which may
// come later in the file, so tables are to be decoded in this order.
func (c *Config) sections() []section {
	names, interfaces := taken{}, taken{}
	return []section{
		{name: "control", open: c.Control.keys},
		{name: "intercept", open: c.Intercept.keys},
		{name: "limits", open: c.Limits.keys},
		{name: "metrics", open: c.Metrics.keys},
		{name: "link", repeats: true, open: func() []key {
			c.Links = append(c.Links, Link{})
			return c.Links[len(c.Links)-1].keys(names, interfaces)
		}},
		{name: "policy", repeats: true, open: func() []key {
			c.rules = append(c.rules, rule{policy: defaultPolicy()})
			return c.rules[len(c.rules)-1].keys(names)
		}},
	}
}
