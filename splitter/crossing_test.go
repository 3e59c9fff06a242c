package splitter_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// The server's packets then have another way in, another way out and another TTL. A restored flow sees all three at once, however far apart they came.
func TestNewUplinkAndHandOffAreNotTakenForASecondCrossing(t *testing.T) {
	const size, secondRadio, newUplink = 8_000_000, datapath.Interface(3), datapath.Interface(4)
	for _, crash := range []bool{false, true} {
		t.Run(fmt.Sprint("crash ", crash), func(t *testing.T) {
			radio := emu.Config{Rate: 5 * units.Mbit, Delay: 10 * ms, QueuePackets: 100}
			cfg := simtest.Over(radio, 10*ms, simtest.Settings(t, sim.SecondLink), 1)
			cfg.NAT, cfg.Second = false, &radio
			w := simtest.Start(t, cfg)
			client, server := simtest.Connect(t, w, sim.Dial{})
			server.Write(size)
			w.Run(2 * time.Second)

			route, wire := datapath.Route{In: newUplink, Out: sim.Downstream.Out}, w.Down
			simtest.Watch(w.FromServer, func(p *packet.Packet) bool {
				p.TTL -= 3
				b := (&packet.Outgoing{IP: p.IP, Header: p.Header, Data: [][]byte{p.Payload}, Len: units.Bytes(len(p.Payload))}).Bytes()
				w.After(5*ms, func() {
					if w.Gateway.Splitter != nil && w.Gateway.Inject(route, b) == datapath.Pass {
						wire.Send(w.Now(), b)
					}
				})
				return false
			})
			if crash {
				w.Run(3 * time.Second)
			} else {
				w.Gateway.Firewall = func(r datapath.Route) bool { return r.In != sim.Downstream.In }
			}
			w.HandOff(sim.Second)
			route.Out, wire = secondRadio, w.SecondDown
			if crash {
				w.Run(2 * time.Second)
				w.Gateway.Crash(100*ms, nil)
			}
			require.True(t, w.RunUntil(30*time.Second, func() bool { return client.Received == size }))
		})
	}
}
