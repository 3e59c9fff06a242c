package metrics

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"pepd/internal/operator/control"
	"pepd/internal/operator/display"
)

// A page is text in Prometheus's exposition format, version 0.0.4.
type page struct {
	strings.Builder
	name string // of the metric in hand
}

// Page returns the metrics of a status. Flows have none of their own, since each
// would be a new series.
func Page(st *control.Status) string {
	p := &page{}
	p.daemon(st)
	p.links(st.Links)
	return p.String()
}

func (p *page) daemon(st *control.Status) {
	p.begin("build_info", "The version of the daemon, as a label.")
	p.sample(1, "version", st.Version)
	t, k := &st.Totals, &st.Kernel
	for _, m := range []struct {
		name, help string
		value      int64
	}{
		{"uptime_seconds", "Time since the daemon started.", st.UptimeSeconds},
		{"flows_active", "Flows that are split now.", int64(t.FlowsActive)},
		{"held_bytes", "Memory that holds acknowledged and undelivered data.", int64(t.BytesHeld)},
		{"flows_split_total", "Flows that were split.", t.FlowsSplit},
		{"flows_handed_back_total", "Split flows that were returned to the kernel.", t.FlowsHandedBack},
		{"flows_restored_total", "Flows taken up from the daemon before.", t.FlowsRestored},
		{"flows_reset_total", "Split flows that a host reset.", t.FlowsReset},
		{"flows_given_up_total", "Split flows whose held bytes could not be delivered.", t.FlowsGivenUp},
		{"bad_packets_total", "Packets with a bad checksum.", t.BadPackets},
		{"packets_joined_total", "Logged packets that were joined to the one before.", t.PacketsJoined},
		{"window_turns_total", "Receive windows that had to wait for the processor.", t.WindowTurns},
		{"ranges_refused_total", "Gaps and SACK ranges beyond the limit.", t.RangesRefused},
		{"requests_refused_total", "Control requests that were refused.", t.RequestsRefused},
		{"reloads_total", "Configs that were applied on SIGHUP.", t.Reloads},
		{"reloads_refused_total", "Configs that were refused on SIGHUP.", t.ReloadsRefused},
		{"queue_overflows_total", "Packets that the kernel's queue had no room for.", k.QueueOverflows},
		{"late_verdicts_total", "Verdicts on packets that the kernel had dropped.", k.LateVerdicts},
		{"send_errors_total", "Packets that the kernel would not send.", k.SendErrors},
		{"shaper_drops_total", "Packets that a local queueing discipline dropped at once.", k.ShaperDrops},
		{"packets_logged_total", "Packets that came by the packet log instead of the queue.", k.PacketsLogged},
		{"rules_restored_total", "Times that the nftables rules were put back.", k.RulesRestored},
		{"hangs_total", "Times that the daemon was held up and bypassed.", k.Hangs},
	} {
		p.begin(m.name, m.help)
		p.sample(float64(m.value))
	}
	p.begin("flows_unsplit_total", "Flows that were left to the kernel, by reason.")
	for _, why := range slices.Sorted(maps.Keys(control.Meanings)) {
		p.sample(float64(t.Unsplit[why]), "reason", string(why))
	}
	p.begin("device_problem", "An interface that does not take the daemon's packets as others do.")
	for _, name := range slices.Sorted(maps.Keys(k.Devices)) {
		p.sample(1, "interface", name, "problem", string(k.Devices[name]))
	}
	p.begin("warnings", "What the operator should see to, by kind. The status says what it is.")
	for _, kind := range []control.WarningKind{control.LinkLooksWired, control.ReloadRefused, control.RestartNeeded, control.DeadPolicy} {
		others := slices.DeleteFunc(slices.Clone(st.Warnings), func(w control.Warning) bool { return w.Kind == kind })
		p.sample(float64(len(st.Warnings)-len(others)), "kind", string(kind))
	}
	p.begin("queue_flows_active", "Flows that are split now, by packet loop.")
	for i, q := range st.Queues {
		p.sample(float64(q.FlowsActive), "queue", strconv.Itoa(i))
	}
}

type linkMetric struct {
	name, help string
	value      float64
}

func linkMetrics(l *control.Link) []linkMetric {
	up := 0.0
	if l.Problem == "" {
		up = 1
	}
	return []linkMetric{
		{"up", "1 unless a problem keeps flows on the link from being split.", up},
		{"rate_bits_per_second", "The measured capacity, or 0.", float64(l.Rate)},
		{"rtt_seconds", "The measured round trip, or 0.", float64(l.RTT) / 1000},
		{"loss_ratio", "The share of packets that the radio has lost lately.", l.Loss},
		{"queue_seconds", "The queueing delay that what is sent meets now.", float64(l.Queue) / 1000},
		{"inbound_rate_bits_per_second", "The measured capacity toward the router, or 0.", float64(l.Inbound.Rate)},
		{"inbound_queue_seconds", "The queueing delay in that direction now.", float64(l.Inbound.Queue) / 1000},
		{"inbound_unsteered_ratio", "The share of what arrives that is not of split flows.", l.Inbound.Unsteered},
		{"flows_active", "Flows that are split now.", float64(l.FlowsActive)},
		{"flows_thin", "Those of them that count as interactive.", float64(l.FlowsThin)},
		{"flows_split_total", "Flows that were split.", float64(l.FlowsSplit)},
		{"sent_bytes_total", "Data sent for the first time.", float64(l.BytesSent)},
		{"resent_bytes_total", "Data sent again after a loss.", float64(l.BytesResent)},
		{"redundant_bytes_total", "Data sent again ahead of any loss.", float64(l.BytesRedundant)},
		{"received_bytes_total", "Data received.", float64(l.BytesReceived)},
		{"losses_repaired_total", "Losses that redundancy made good.", float64(l.LossesRepaired)},
		{"timeouts_total", "Retransmission timeouts.", float64(l.Timeouts)},
		{"timeouts_spurious_total", "Timeouts that proved to be stalls.", float64(l.TimeoutsSpurious)},
		{"timeouts_genuine_total", "Timeouts that proved to be losses.", float64(l.TimeoutsGenuine)},
		{"saved_bytes_total", "Data that spurious timeouts would otherwise have resent.", float64(l.BytesSaved)},
		{"grants_total", "Quick-Start grants.", float64(l.QuickStart.Grants)},
		{"handoffs_total", "Flows that moved to the link, or with it.", float64(l.Handoffs)},
		{"optimistic_acks_total", "Flows that were reset for acknowledging what was never sent.", float64(l.OptimisticACKs)},
		{"ecn_reductions_total", "Answers to ECN marks.", float64(l.ECNReductions)},
		{"mtu_reductions_total", "Times that a flow's segments were made smaller.", float64(l.MTUReductions)},
	}
}

func (p *page) links(links []control.Link) {
	p.begin("link_info", "A link's interface, as a label.")
	values := make([][]linkMetric, len(links))
	for i := range links {
		p.sample(1, "link", links[i].Name, "interface", links[i].Interface)
		values[i] = linkMetrics(&links[i])
	}
	for at, m := range linkMetrics(&control.Link{}) {
		p.begin("link_"+m.name, m.help)
		for i := range links {
			p.sample(values[i][at].value, "link", links[i].Name)
		}
	}
}

// begin starts a metric, which is a counter if its name says so.
func (p *page) begin(name, help string) {
	kind := "gauge"
	if strings.HasSuffix(name, "_total") {
		kind = "counter"
	}
	p.name = "pepd_" + name
	fmt.Fprintf(p, "# HELP %s %s\n# TYPE %s %s\n", p.name, help, p.name, kind)
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// sample adds a value. The labels are names and values in turn.
func (p *page) sample(value float64, labels ...string) {
	var pairs []string
	for pair := range slices.Chunk(labels, 2) {
		pairs = append(pairs, pair[0]+`="`+labelEscapes.Replace(display.Plain(pair[1]))+`"`)
	}
	p.WriteString(p.name)
	if len(pairs) > 0 {
		p.WriteString("{" + strings.Join(pairs, ",") + "}")
	}
	p.WriteString(" " + strconv.FormatFloat(value, 'f', -1, 64) + "\n")
}
