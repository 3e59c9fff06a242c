package experiment

import (
	"context"
	"fmt"
	"slices"
	"time"

	"pepd/config"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
)

// The set-up of section 5.3 in Sarolahti's dissertation.
const (
	responseSize  = 200 * units.KiB
	responseDelay = 200 * ms
)

var cellRates = []units.Rate{28800, 64 * units.Kbit, 128 * units.Kbit}

// A responseFigures is a row of the dissertation's. Rates are in bytes per second.
type responseFigures struct{ slowest, fastest, drops, resent float64 }

// A responseTable is the set-up behind one of its tables.
type responseTable struct {
	number, about string
	flows         int
	rate          units.Rate
	queue         int
	detection     config.Detection
	disturb       func(*sim.World)
	paper         [4]responseFigures // in the order of senders
}

func stallOnePercent(w *sim.World) { stallByPacket(w, 0.01) }

var responseTables = []responseTable{
	{"5.1", "Two flows, 128 kbit/s, a queue of 7, stalls", 2, 128 * units.Kbit, 7, config.DetectSACKFRTO, stallOnePercent,
		[4]responseFigures{{4067, 4891, 25.3, 50.1}, {4602, 5293, 18.6, 25.2}, {4480, 5103, 26.6, 31.7}, {4427, 5052, 25.2, 32.6}}},
	{"5.2", "The same with a queue of 30", 2, 128 * units.Kbit, 30, config.DetectSACKFRTO, stallOnePercent,
		[4]responseFigures{{4600, 5358, 22.0, 47.3}, {4864, 5485, 23.5, 27.6}, {4885, 5409, 28.6, 33.1}, {5256, 5847, 22.9, 28.5}}},
	{"5.3", "Three flows, 384 kbit/s, a queue of 30, stalls", 3, 384 * units.Kbit, 30, config.DetectSACKFRTO, stallOnePercent,
		[4]responseFigures{{4939, 6131, 29.5, 104.2}, {5622, 7073, 22.7, 37.0}, {5767, 7512, 40.0, 55.4}, {5223, 7082, 30.7, 46.5}}},
	{"5.4", "Two flows, changes of cell, a queue of 7", 2, 128 * units.Kbit, 7, config.DetectSACKFRTO, changeCells,
		[4]responseFigures{{2660, 3305, 22.6, 38.1}, {2587, 3535, 19.0, 22.5}, {2654, 3590, 21.5, 25.4}, {2878, 3789, 20.6, 24.5}}},
	{"5.5", "As Table 5.3, with basic F-RTO", 3, 384 * units.Kbit, 30, config.DetectFRTO, stallOnePercent,
		[4]responseFigures{{4939, 6131, 29.5, 104.2}, {5514, 7086, 31.2, 52.1}, {5899, 7420, 31.5, 48.8}, {5359, 6466, 23.9, 43.9}}},
}

// changeCells gives the host a chance of 30 % every 2 s of moving to another cell,
// which stalls the link and draws a new rate.
func changeCells(w *sim.World) {
	r := ownRand(w)
	drawRate := func() { befallRadio(w, emu.Event{Kind: emu.SetRate, Rate: cellRates[r.IntN(len(cellRates))]}) }
	var tick func()
	tick = func() {
		if r.Float64() < 0.3 {
			befallRadio(w, emu.Event{Kind: emu.Stall, For: exponentialTime(r, meanStall)})
			drawRate()
		}
		w.After(2*time.Second, tick)
	}
	drawRate()
	w.After(2*time.Second, tick)
}

// A namedPolicy is a sender under comparison.
type namedPolicy struct{ name, toml string }

// senders returns the dissertation's, and then pepd as it comes.
func (t responseTable) senders() []namedPolicy {
	const standardTimer = `min_rto = "1s"`
	return []namedPolicy{
		{"plain", linux24With(config.DetectNone, config.RespondHalve) + standardTimer},
		{"halve (CC 1)", linux24With(t.detection, config.RespondHalve) + standardTimer},
		{"revert (CC 2)", linux24With(t.detection, config.RespondRevert) + standardTimer},
		{"restart (CC 3)", linux24With(t.detection, config.RespondRestart) + standardTimer},
		{"pepd's default", ""},
	}
}

type responseRow struct{ slowest, fastest, drops, dataDrops, resent, spurious sample }

type responsesResult struct {
	Options
	rows map[string][]responseRow // by table, in the order of its senders
}

func stallResponses(ctx context.Context, o Options) (*responsesResult, error) {
	r := &responsesResult{o.orRuns(30), map[string][]responseRow{}}
	var jobs []func() error
	for _, t := range responseTables {
		// The link layer's own buffer holds one round trip.
		const fullPacket = 1500
		linkBuffer := int((t.rate.Over(2*responseDelay) + fullPacket - 1) / fullPacket)
		radio := emu.Config{Rate: t.rate, Delay: responseDelay, QueuePackets: t.queue + linkBuffer}
		world := sim.Config{Down: radio, Up: radio, Wired: emu.Config{Rate: 100 * units.Mbit, Delay: ms}}
		r.rows[t.number] = make([]responseRow, len(t.senders()))
		for i, sender := range t.senders() {
			row := &r.rows[t.number][i]
			jobs = append(jobs, r.repeatJob(ctx, t.number+" "+sender.name, world, sender.toml, func(w *sim.World) error { return row.run(w, t) }))
		}
	}
	return r, r.inParallel(ctx, jobs)
}

// countDataDrops adds to a wire's filter. Its result says how many packets the link's queue has dropped, but for
// probes and bare ACKs. A drop is that of the last packet offered.
func countDataDrops(wire *sim.Wire, link *emu.Link) (count func() int64) {
	var drops, seen int64
	var p packet.Packet
	count = func() int64 {
		all := link.Stats().QueueDrops
		if len(p.Payload) > 1 {
			drops += all - seen
		}
		seen = all
		return drops
	}
	filter := wire.Filter
	wire.Filter = func(pkt []byte) bool {
		count()
		return p.Parse(pkt, false) == nil && filter(pkt)
	}
	return count
}

func (row *responseRow) run(w *sim.World, t responseTable) error {
	down := w.Down.Link()
	t.disturb(w)
	resent := countResends(w.Down)
	dataDrops := countDataDrops(w.Down, down)
	var rates sample
	for range t.flows {
		client, server := w.Connect(sim.Dial{Client: sim.Stack{NoTimestamps: true, NoScaling: true, AckDelay: linux24AckDelay}})
		sendFile(server, client, responseSize, func() { rates.add(float64(responseSize) / w.Elapsed().Seconds()) })
	}
	if !w.RunUntil(time.Hour, func() bool { return len(rates) == t.flows }) {
		return errUnfinished
	}
	w.Run(time.Minute) // needless retransmissions go on after the last byte has arrived

	row.slowest.add(slices.Min(rates))
	row.fastest.add(slices.Max(rates))
	row.drops.add(float64(packetsDropped(down)))
	row.dataDrops.add(float64(dataDrops()))
	row.resent.add(float64(*resent))
	row.spurious.add(float64(w.Gateway.Status().Links[0].TimeoutsSpurious))
	return checkSplit(w, int64(t.flows))
}

func (r *responsesResult) String() string {
	text := fmt.Sprintf(`Parallel downloads of 200 KiB; a round trip of 400 ms. Means and standard errors of %d runs from seed %d, beside the
means in Sarolahti's dissertation.
`, r.Runs, r.Seed)
	for _, setUp := range responseTables {
		t := table{{"Sender", "Slowest, B/s", "Paper", "Fastest, B/s", "Paper", "Drops", "Paper", "Of data", "Retransmissions", "Paper"}}
		for i, sender := range setUp.senders() {
			row, paper := r.rows[setUp.number][i], [4]string{"-", "-", "-", "-"}
			if i < len(setUp.paper) {
				p := setUp.paper[i]
				paper = [4]string{fmt.Sprint(p.slowest), fmt.Sprint(p.fastest), fmt.Sprintf("%.1f", p.drops), fmt.Sprintf("%.1f", p.resent)}
			}
			t.add(sender.name, row.slowest.formatMean(0), paper[0], row.fastest.formatMean(0), paper[1],
				row.drops.formatMean(1), paper[2], row.dataDrops.formatMean(1), row.resent.formatMean(1), paper[3])
		}
		text += fmt.Sprintf("\n%s (Table %s):\n\n%v", setUp.about, setUp.number, t)
	}
	return text
}
