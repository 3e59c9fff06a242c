package splitter

import (
	"maps"
	"math"

	"pepd/internal/engine/passive"
	"pepd/internal/engine/tcp"
	"pepd/internal/engine/units"
	"pepd/internal/operator/control"
)

// Report is Answer with all flows, as of the last Flush.
func (s *Splitter) Report(st *control.Status) { s.Answer(s.now, control.Query{Flows: math.MaxInt}, st) }

// Answer fills in the splitter's part of a status. If q asks for any flows, it lists
// all that the filter picks, and leaves the choice among them to the caller.
func (s *Splitter) Answer(now units.Instant, q control.Query, st *control.Status) {
	st.Totals = s.totals
	st.Totals.Unsplit = maps.Clone(s.totals.Unsplit)
	st.Totals.FlowsActive, st.Totals.BytesHeld = s.Flows(), s.pool.Used()
	st.Totals.FlowsWatched, st.Comparing = len(s.watched)/2, s.comparison.arm != passive.Off
	for _, g := range s.legs {
		st.Totals.RangesRefused += g.stats().RangesRefused
	}
	st.Flows, st.Unsplit = []control.Flow{}, s.reportUnsplit(now, q.Filter)
	for _, cfg := range s.cfg.Links {
		l := s.links[cfg.Name]
		report := control.Link{
			Name: cfg.Name, Interface: cfg.Interface, FlowsSplit: l.flows, Unsplit: maps.Clone(l.unsplit), Handoffs: l.handoffs,
		}
		sum, busy := l.ended, false
		for _, g := range s.legs {
			if g.link != l {
				continue
			}
			sum.Add(new(g.stats()))
			report.FlowsActive++
			busy = busy || now.Sub(g.heardAt) < compactTime
			if g.radio.Thin() {
				report.FlowsThin++
			}
			if q.Flows > 0 && q.Picks(cfg.Name, g.ip.Dst(), g.ip.Src()) {
				st.Flows = append(st.Flows, g.report(now))
			}
		}
		report.Traffic = traffic(&sum)
		report.QuickStart, report.OptimisticACKs, report.BytesQueued = l.retired.QuickStart, l.retired.OptimisticACKs, l.retired.BytesQueued
		report.Stations = []control.Station{}
		for port, radio := range l.radios {
			radio.Report(&report)
			report.Stations = append(report.Stations, radio.Stations(now, s.net.Name(port))...)
		}
		for _, station := range report.Stations {
			report.Queue, report.Inbound.Queue = max(report.Queue, station.Queue), max(report.Inbound.Queue, station.InboundQueue)
		}
		if !busy {
			report.Inbound = control.Inbound{Rate: report.Inbound.Rate}
		}
		st.Links = append(st.Links, report)
	}
}

func (g *leg) report(now units.Instant) control.Flow {
	if g.flow.dormant != nil {
		g.flow.revive()
		defer g.flow.suspend()
	}
	conn, stats := g.conn, g.conn.Stats()
	f := control.Flow{
		Link: g.link.cfg.Name, RadioHost: g.ip.Dst(), FarHost: g.ip.Src(), State: g.flow.state.report(), Thin: g.radio.Thin(),
		RTT: control.Milliseconds(conn.RTT()), MinRTT: control.Milliseconds(conn.MinRTT()), FarRTT: control.Milliseconds(g.other.conn.RTT()),
		MSS: conn.SegmentSize(), Cwnd: conn.Path().Controller().Window(), Unacked: conn.Flight().Len(),
		BytesHeld: g.in.Len() + g.other.in.Len(), Grants: stats.Grants, Handoffs: int64(g.moves), Traffic: traffic(stats),
		Steered: conn.Steered().Window,
	}
	f.SendRate, f.ReceiveRate = g.meter.rates(now, conn)
	if lost := stats.SegmentsLost + stats.SegmentsRepaired; lost > 0 {
		f.Loss = min(1, float64(lost)/float64(stats.SegmentsDelivered+stats.SegmentsLost))
	}
	return f
}

func (s flowState) report() control.FlowState {
	switch s {
	case splitting:
		return control.Split
	case resetting:
		return control.Resetting
	default:
		return control.HandingBack
	}
}

func traffic(s *tcp.Stats) control.Traffic {
	return control.Traffic{
		BytesSent: s.BytesSent, BytesResent: s.BytesResent, BytesRedundant: s.BytesCopied, BytesReceived: s.BytesReceived,
		LossesRepaired: s.SegmentsRepaired, Gaps: s.Gaps,
		Timeouts: s.Timeouts, TimeoutsSpurious: s.SpuriousTimeouts, TimeoutsGenuine: s.GenuineTimeouts,
		TimeoutsUndecided: s.Timeouts - s.SpuriousTimeouts - s.GenuineTimeouts, BytesSaved: s.BytesSaved,
		ECNReductions: s.ECNReductions, MTUReductions: s.MTUReductions,
	}
}
