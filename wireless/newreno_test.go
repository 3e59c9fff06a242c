package wireless_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

var withoutSACK = sim.Dial{Client: sim.Stack{NoSACK: true, NoTimestamps: true}}

func TestManyGapsWithoutSACKDoNotStopAHostsOtherFlows(t *testing.T) {
	p := path{rate: 20 * units.Mbit, rtt: 100 * time.Millisecond, queue: 1000}
	w := p.start(t, "")
	bulk, bulkServer := simtest.Connect(t, w, withoutSACK)
	client, server := simtest.Connect(t, w, withoutSACK)
	bulkServer.Write(sim.Endless)
	w.Run(3 * time.Second)
	left := 160
	simtest.Watch(w.Down, func(*packet.Packet) bool {
		left--
		return left < 0 || left%4 == 0
	})
	w.Run(3 * p.rtt)
	start := w.Now()
	simtest.Transfer(t, w, server, client, 200_000)
	assert.Less(t, w.Now().Sub(start), 10*p.rtt)
	_, share := p.shares(w, 3*time.Second, bulk)
	assert.Greater(t, share, 0.8)
	assert.Zero(t, simtest.Radio(w).Timeouts)
}

func TestReorderingWithoutSACKDoesNotResendWholeFlights(t *testing.T) {
	radio := emu.Config{Rate: 20 * units.Mbit, Delay: 100 * time.Millisecond, QueuePackets: 1000}
	cfg := simtest.Over(radio, 0, simtest.Settings(t, ""), 1)
	cfg.Down.Reorder, cfg.Down.ReorderDelay = 0.002, 3*time.Millisecond
	w := simtest.Start(t, cfg)
	client, server := simtest.Connect(t, w, withoutSACK)
	const size units.Bytes = 20_000_000
	simtest.Transfer(t, w, server, client, size)
	assert.Less(t, w.Down.Link().Stats().BytesOffered, size.Scale(1.4), "from 1.2 to 1.36 times, by the seed")
}
