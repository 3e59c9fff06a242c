package wireless_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

const cheatPort = 666

// cheat has a host download for ever, on one connection after another. It acknowledges each
// segment the given time after that has left the gateway, whether or not it arrives.
func cheat(w *sim.World, stack sim.Stack, after time.Duration) {
	var last packet.Packet // of its own, as the gateway sees them
	var client, server *sim.Socket
	var again func()
	again = func() {
		if server == nil || server.WasReset {
			client, server = w.Connect(sim.Dial{Port: cheatPort, Station: 9, Client: stack})
			server.Write(sim.Endless)
		}
		w.After(100*time.Millisecond, again)
	}
	again()
	simtest.Watch(w.ToServer, func(p *packet.Packet) bool {
		if p.Dst().Port() == cheatPort {
			last.IP, last.Header = p.IP, p.Header
		}
		return true
	})
	simtest.Watch(w.Down, func(p *packet.Packet) bool {
		if p.Src().Port() != cheatPort || len(p.Payload) == 0 {
			return true
		}
		client.Vanish()
		ack := packet.Outgoing{IP: last.IP, Header: packet.Header{
			Seq: p.Ack, Ack: p.End(), Flags: packet.ACK, Window: 65535,
			Options: p.Options & packet.OptTimestamps, TSVal: client.Clock(), TSEcr: p.TSVal,
		}}
		pkt := ack.Bytes()
		w.After(after, func() { w.Gateway.Inject(sim.Upstream, pkt) })
		return true
	})
}

func TestOptimisticReceiverGainsNothing(t *testing.T) {
	for _, policy := range []string{"delay", "cubic"} {
		for name, stack := range map[string]sim.Stack{"full": {}, "plain": {NoSACK: true, NoTimestamps: true}} {
			for _, after := range []time.Duration{5 * time.Millisecond, bloatPath.rtt} {
				t.Run(fmt.Sprint(policy, "/", name, "/", after), func(t *testing.T) {
					w := bloatPath.start(t, fmt.Sprintf("[[policy]]\ncongestion = %q", policy))
					honest := downloads(t, w, 1)
					w.Run(3 * time.Second)
					cheat(w, stack, after)
					early, _ := bloatPath.shares(w, 5*time.Second, honest...)
					caught := simtest.Radio(w).OptimisticACKs
					assert.Positive(t, caught)
					sent, received := simtest.Radio(w).BytesSent, honest[0].Received
					late, _ := bloatPath.shares(w, 10*time.Second, honest...)
					assert.Greater(t, (early[0]+2*late[0])/3, 0.5, "the honest host's share")
					taken := simtest.Radio(w).BytesSent - sent - (honest[0].Received - received)
					again := simtest.Radio(w).OptimisticACKs - caught
					assert.Less(t, taken/units.Bytes(again+1), 150*units.KiB, "what it gets for each new connection")
					assert.False(t, honest[0].WasReset)
				})
			}
		}
	}
}

func TestHonestReceiversAreCheckedOnlyOnASharedLink(t *testing.T) {
	for hosts := range uint8(2) {
		t.Run(fmt.Sprint(hosts+1, " hosts"), func(t *testing.T) {
			w := bloatPath.start(t, "")
			for host := range hosts + 1 {
				downloads(t, w, 1+host)
			}
			w.Run(time.Minute)
			radio := simtest.Radio(w)
			require.Zero(t, w.Down.Link().Stats().QueueDrops)
			assert.Zero(t, radio.OptimisticACKs)
			assert.Equal(t, hosts > 0, radio.BytesResent > 0, "whether segments were left out")
			assert.Less(t, radio.BytesResent, radio.BytesSent/1000+units.KiB)
		})
	}
}
