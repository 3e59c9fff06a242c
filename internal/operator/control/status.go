// Package control is what the operator asks of the daemon, and the status that it gives.
// The JSON field names are a stable interface.
package control

import (
	"net/netip"
	"time"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

// Status is the answer to "pepd status".
type Status struct {
	Version       string `json:"version"`
	UptimeSeconds int64  `json:"uptime_seconds"`
	Stopping      bool   `json:"stopping"`
	// Comparing says that "pepd compare" is running.
	Comparing bool   `json:"comparing"`
	Totals    Totals `json:"totals"`
	Kernel    Kernel `json:"kernel"`
	// Warnings are what the operator should see to.
	Warnings []Warning `json:"warnings"`
	// Fixed has the settings that only a restart changes, by key.
	Fixed  map[string]string `json:"fixed_settings"`
	Queues []Queue           `json:"queues"`
	Links  []Link            `json:"links"`
	Flows  []Flow            `json:"flows"`
	// Unsplit has the latest flows that were left to the kernel, newest first.
	Unsplit []Unsplit `json:"latest_unsplit"`
}

// A Warning is something that is probably wrong. Its Text has the remedy.
type Warning struct {
	Kind WarningKind `json:"kind"`
	Text string      `json:"text"`
}

// A WarningKind is what a Warning is about.
type WarningKind string

// The kinds.
const (
	LinkLooksWired WarningKind = "link_looks_wired"
	ReloadRefused  WarningKind = "reload_refused"
	RestartNeeded  WarningKind = "restart_needed"
	DeadPolicy     WarningKind = "dead_policy"
)

// Totals counts flows since the start, except for the first three, which are of the present.
type Totals struct {
	FlowsActive     int                       `json:"flows_active"`
	FlowsWatched    int                       `json:"flows_watched"`
	BytesHeld       units.Bytes               `json:"bytes_held"`
	FlowsSplit      int64                     `json:"flows_split"`
	FlowsHandedBack int64                     `json:"flows_handed_back"`
	FlowsRestored   int64                     `json:"flows_restored"`
	FlowsReset      int64                     `json:"flows_reset"`
	FlowsGivenUp    int64                     `json:"flows_given_up"`
	FlowsUnsplit    int64                     `json:"flows_unsplit"`
	Unsplit         map[datapath.Reason]int64 `json:"unsplit"`
	BadPackets      int64                     `json:"bad_packets"`
	PacketsJoined   int64                     `json:"packets_joined"`
	WindowTurns     int64                     `json:"window_turns"`
	RangesRefused   int64                     `json:"ranges_refused"`
	RequestsRefused int64                     `json:"requests_refused"`
	Reloads         int64                     `json:"reloads"`
	ReloadsRefused  int64                     `json:"reloads_refused"`
}

// Kernel counts trouble on the packet path.
type Kernel struct {
	QueueOverflows int64 `json:"queue_overflows"`
	LateVerdicts   int64 `json:"late_verdicts"`
	SendErrors     int64 `json:"send_errors"`
	// ShaperDrops counts the packets that a local queue had no room for, which is no trouble.
	ShaperDrops int64 `json:"shaper_drops"`
	// PacketsLogged counts those that came by the packet log, which is no trouble either.
	PacketsLogged int64 `json:"packets_logged"`
	RulesRestored int64 `json:"rules_restored"`
	Hangs         int64 `json:"hangs"`
	// Devices has the interfaces, by name, that do not take pepd's packets as others do.
	Devices map[string]datapath.DeviceProblem `json:"devices,omitempty"`
}

// Queue is one packet loop's part of the totals.
type Queue struct {
	FlowsActive int   `json:"flows_active"`
	FlowsSplit  int64 `json:"flows_split"`
}

// Link is one radio link.
type Link struct {
	Name      string `json:"name"`
	Interface string `json:"interface"`
	// Problem says why no flow can be split on the link, if that is so.
	Problem     string                    `json:"problem,omitempty"`
	FlowsSplit  int64                     `json:"flows_split"`
	FlowsActive int                       `json:"flows_active"`
	FlowsThin   int                       `json:"flows_thin"`
	Unsplit     map[datapath.Reason]int64 `json:"unsplit"`

	// As measured, or 0. Loss is the radio's own, as a share of the packets sent.
	Rate units.Rate `json:"rate_bps"`
	RTT  Millis     `json:"rtt_ms"`
	Loss float64    `json:"loss"`
	// Queue is the queueing delay that what is being sent meets now.
	Queue Millis `json:"queue_ms"`

	Inbound  Inbound   `json:"inbound"`
	Stations []Station `json:"stations"`

	// BytesQueued is the data, in either direction, for which the link was the bottleneck.
	BytesQueued units.Bytes `json:"bytes_queued"`
	// Handoffs counts the flows that have moved to the link, or with it.
	Handoffs   int64      `json:"handoffs"`
	QuickStart QuickStart `json:"quick_start"`
	// OptimisticACKs counts the flows that were reset for acknowledging what had not been sent.
	OptimisticACKs int64 `json:"optimistic_acks"`
	Traffic
}

// Station is a next hop on a link, while it has flows. Its figures are as the Link's.
type Station struct {
	// Address is the zero Addr on a point-to-point link.
	Address netip.Addr `json:"address"`
	// Port is the radio that it is on, if the link is a bridge.
	Port         string     `json:"port,omitempty"`
	Flows        int        `json:"flows"`
	Rate         units.Rate `json:"rate_bps"`
	RTT          Millis     `json:"rtt_ms"`
	Loss         float64    `json:"loss"`
	Queue        Millis     `json:"queue_ms"`
	InboundRate  units.Rate `json:"inbound_rate_bps"`
	InboundQueue Millis     `json:"inbound_queue_ms"`
}

// Inbound is what has been measured of the direction in which a link's hosts send, or 0.
type Inbound struct {
	Rate  units.Rate `json:"rate_bps"`
	Queue Millis     `json:"queue_ms"`
	// Unsteered is the share of what arrives now that is not of split flows.
	Unsteered float64 `json:"unsteered"`
}

// QuickStart counts a link's grants, and its options on the wire.
type QuickStart struct {
	Grants     int64 `json:"grants"`
	Requests   int64 `json:"requests"`
	Unanswered int64 `json:"unanswered"`
	Responses  int64 `json:"responses"`
	Approvals  int64 `json:"approvals"` // as a router
}

// Flow is the radio leg of one split flow.
type Flow struct {
	Link      string         `json:"link"`
	RadioHost netip.AddrPort `json:"radio_host"`
	FarHost   netip.AddrPort `json:"far_host"`
	State     FlowState      `json:"state"`
	Thin      bool           `json:"thin"`

	// The rates of new data to and from the radio host, over the last one to two seconds.
	SendRate    units.Rate `json:"send_bps"`
	ReceiveRate units.Rate `json:"receive_bps"`
	RTT         Millis     `json:"rtt_ms"`
	MinRTT      Millis     `json:"min_rtt_ms"`
	FarRTT      Millis     `json:"far_rtt_ms"` // of the other leg
	// Loss is the share of the segments sent that were lost, for whatever cause.
	Loss float64 `json:"loss"`

	MSS  units.Bytes `json:"mss"`
	Cwnd units.Bytes `json:"cwnd"`
	// Steered is what steering lets the radio host have on its way, or 0 for no limit.
	Steered   units.Bytes `json:"steered_window"`
	Unacked   units.Bytes `json:"bytes_unacked"`
	BytesHeld units.Bytes `json:"bytes_held"`
	Grants    int64       `json:"grants"`
	Handoffs  int64       `json:"handoffs"`
	Traffic
}

// A FlowState says whether a flow is on its way out.
type FlowState string

// The states.
const (
	Split       FlowState = "split"
	HandingBack FlowState = "handing_back"
	Resetting   FlowState = "resetting"
)

// MaxUnsplit is how many unsplit flows are remembered.
const MaxUnsplit = 32

// Unsplit is a flow that was left to the kernel.
type Unsplit struct {
	Link       string          `json:"link"`
	Client     netip.AddrPort  `json:"client"`
	Server     netip.AddrPort  `json:"server"`
	Reason     datapath.Reason `json:"reason"`
	SecondsAgo float64         `json:"seconds_ago"`
}

// Millis is a duration in milliseconds.
type Millis float64

// Milliseconds converts d, to the nearest microsecond.
func Milliseconds(d time.Duration) Millis { return Millis(d.Microseconds()) / 1000 }

// Traffic counts the work of one or more radio legs.
type Traffic struct {
	BytesSent         units.Bytes `json:"bytes_sent"`
	BytesResent       units.Bytes `json:"bytes_resent"`
	BytesRedundant    units.Bytes `json:"bytes_redundant"`
	BytesReceived     units.Bytes `json:"bytes_received"`
	Gaps              int64       `json:"gaps_received"`
	LossesRepaired    int64       `json:"losses_repaired"`
	Timeouts          int64       `json:"timeouts"`
	TimeoutsSpurious  int64       `json:"timeouts_spurious"`
	TimeoutsGenuine   int64       `json:"timeouts_genuine"`
	TimeoutsUndecided int64       `json:"timeouts_undecided"`
	BytesSaved        units.Bytes `json:"bytes_saved"`
	ECNReductions     int64       `json:"ecn_reductions"`
	MTUReductions     int64       `json:"mtu_reductions"`
}
