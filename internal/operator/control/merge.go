package control

import (
	"cmp"
	"slices"

	"pepd/internal/engine/datapath"
)

// Merge joins what the packet loops report into one status. It takes over the first.
func Merge(parts []*Status) *Status {
	sum := parts[0]
	for i, part := range parts {
		sum.Queues = append(sum.Queues, Queue{part.Totals.FlowsActive, part.Totals.FlowsSplit})
		if i == 0 {
			continue
		}
		sum.Totals.add(&part.Totals)
		sum.Kernel.add(&part.Kernel)
		sum.Flows = append(sum.Flows, part.Flows...)
		sum.Unsplit = append(sum.Unsplit, part.Unsplit...)
		for _, l := range part.Links {
			// In the middle of a reload, the loops may not have the same links.
			if at := slices.IndexFunc(sum.Links, func(known Link) bool { return known.Name == l.Name }); at >= 0 {
				sum.Links[at].add(&l)
			}
		}
	}
	for i := range sum.Links {
		sum.Links[i].Stations = mergeStations(sum.Links[i].Stations)
	}
	return sum
}

// mergeStations sorts them, and lists each once. The loop that has measured the highest rate knows one best.
func mergeStations(all []Station) []Station {
	order := func(a, b Station) int { return cmp.Or(a.Address.Compare(b.Address), cmp.Compare(a.Port, b.Port)) }
	slices.SortFunc(all, func(a, b Station) int { return cmp.Or(order(a, b), cmp.Compare(b.Rate, a.Rate)) })
	merged := all[:0]
	for _, s := range all {
		if len(merged) == 0 || order(merged[len(merged)-1], s) != 0 {
			merged = append(merged, s)
			continue
		}
		m := &merged[len(merged)-1]
		m.Flows, m.Queue, m.RTT = m.Flows+s.Flows, max(m.Queue, s.Queue), m.RTT.Lowest(s.RTT)
		m.InboundRate, m.InboundQueue = max(m.InboundRate, s.InboundRate), max(m.InboundQueue, s.InboundQueue)
	}
	return merged
}

// Lowest returns the lower of two figures, of which one that is 0 has not been measured.
func (m Millis) Lowest(o Millis) Millis { return min(cmp.Or(m, o), cmp.Or(o, m)) }

func (t *Totals) add(o *Totals) {
	t.FlowsActive += o.FlowsActive
	t.FlowsWatched += o.FlowsWatched
	t.BytesHeld += o.BytesHeld
	t.FlowsSplit += o.FlowsSplit
	t.FlowsHandedBack += o.FlowsHandedBack
	t.FlowsRestored += o.FlowsRestored
	t.FlowsReset += o.FlowsReset
	t.FlowsGivenUp += o.FlowsGivenUp
	t.FlowsUnsplit += o.FlowsUnsplit
	t.BadPackets += o.BadPackets
	t.PacketsJoined += o.PacketsJoined
	t.WindowTurns += o.WindowTurns
	t.RangesRefused += o.RangesRefused
	for why, n := range o.Unsplit {
		t.Unsplit[why] += n
	}
}

func (k *Kernel) add(o *Kernel) {
	k.QueueOverflows += o.QueueOverflows
	k.LateVerdicts += o.LateVerdicts
	k.SendErrors += o.SendErrors
	k.ShaperDrops += o.ShaperDrops
	k.PacketsLogged += o.PacketsLogged
	k.Hangs = max(k.Hangs, o.Hangs) // they all notice the same ones
	for name, problem := range o.Devices {
		if k.Devices == nil {
			k.Devices = map[string]datapath.DeviceProblem{}
		}
		if k.Devices[name] != datapath.Blocked {
			k.Devices[name] = problem
		}
	}
}

func (l *Link) add(o *Link) {
	if o.BytesSent > l.BytesSent {
		l.Loss = o.Loss // the loop that has sent the most knows it best
	}
	if o.BytesReceived > l.BytesReceived {
		l.Inbound.Unsteered = o.Inbound.Unsteered
	}
	// As within a loop, the rates are the fastest station's and the round trip the nearest's.
	l.Rate, l.RTT = max(l.Rate, o.Rate), l.RTT.Lowest(o.RTT)
	l.Inbound.Rate, l.Inbound.Queue = max(l.Inbound.Rate, o.Inbound.Rate), max(l.Inbound.Queue, o.Inbound.Queue)
	l.Queue, l.Stations = max(l.Queue, o.Queue), append(l.Stations, o.Stations...)
	l.BytesQueued += o.BytesQueued
	l.FlowsSplit += o.FlowsSplit
	l.FlowsActive += o.FlowsActive
	l.FlowsThin += o.FlowsThin
	l.Handoffs += o.Handoffs
	l.OptimisticACKs += o.OptimisticACKs
	l.QuickStart.Add(&o.QuickStart)
	l.Traffic.add(&o.Traffic)
	for why, n := range o.Unsplit {
		l.Unsplit[why] += n
	}
}

// Add adds o's counts to q.
func (q *QuickStart) Add(o *QuickStart) {
	q.Grants += o.Grants
	q.Requests += o.Requests
	q.Unanswered += o.Unanswered
	q.Responses += o.Responses
	q.Approvals += o.Approvals
}

func (t *Traffic) add(o *Traffic) {
	t.BytesSent += o.BytesSent
	t.BytesResent += o.BytesResent
	t.BytesRedundant += o.BytesRedundant
	t.BytesReceived += o.BytesReceived
	t.Gaps += o.Gaps
	t.LossesRepaired += o.LossesRepaired
	t.Timeouts += o.Timeouts
	t.TimeoutsSpurious += o.TimeoutsSpurious
	t.TimeoutsGenuine += o.TimeoutsGenuine
	t.TimeoutsUndecided += o.TimeoutsUndecided
	t.BytesSaved += o.BytesSaved
	t.ECNReductions += o.ECNReductions
	t.MTUReductions += o.MTUReductions
}
