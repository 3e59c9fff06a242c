package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

// breakDriver has one of the gateway's devices drop those of pepd's packets that
// match. Forwarded ones belong to no socket.
func (r *rig) breakDriver(device, match string) probe {
	r.t.Helper()
	return r.watchDriver(device, match, "drop")
}

// watchDriver counts them, and gives them the verdict, if any.
func (r *rig) watchDriver(device, match, verdict string) probe {
	r.t.Helper()
	p := probe{r, r.Gateway, fmt.Sprint("netdev driver", r.next())}
	r.nft(r.Gateway, "add table "+p.table,
		fmt.Sprintf("add chain %s look { type filter hook egress device %s priority 0; }", p.table, device),
		fmt.Sprintf("add rule %s look meta skuid 0 meta l4proto tcp %s counter %s", p.table, match, verdict))
	return p
}

func deviceToward(d direction) string {
	if d == upload {
		return testbed.WiredInterface
	}
	return testbed.RadioInterface
}

func TestDeviceThatDropsLargePacketsGetsSmallOnes(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		r := newRig(t, testbed.Config{})
		device := deviceToward(d)
		r.shape(device)
		dropped := r.breakDriver(device, "meta length > 1514")
		f := r.connect()
		r.await("pepd has noticed", func() bool {
			r.pass(units.MiB/4, f.stream(d))
			return r.status().Kernel.Devices[device] == "no_offload"
		})
		lost := dropped.packets()
		r.exchange(f, units.MiB)
		r.requireStillSplit(1)
		assert.Equal(t, lost, dropped.packets())
		r.awaitLogged("interface=" + device)
		assert.Contains(t, r.run(r.Gateway, binary, "status", "--socket", r.pepd.Socket), device+": ")
	})
}

func TestDeviceThatDropsAllOfOursCostsNoConnection(t *testing.T) {
	eachDirection(t, func(t *testing.T, d direction) {
		for _, when := range []string{"from the start", "in mid-transfer"} {
			t.Run(when, func(t *testing.T) {
				r := newRig(t, testbed.Config{})
				device := deviceToward(d)
				r.shape(device)
				var f *flow
				if when == "in mid-transfer" {
					f = r.connect()
					r.exchange(f, little)
				}
				dropped := r.breakDriver(device, "")
				if f == nil {
					f = r.connect()
				}
				r.await("pepd has noticed", func() bool {
					r.pass(units.MiB/2, f.stream(d))
					r.pass(little, f.stream(!d))
					return r.status().Kernel.Devices[device] == "blocked"
				})
				r.awaitNoFlows()
				r.exchange(f, little)
				r.shut(f.up, f.down)
				assert.Positive(t, dropped.packets())

				r.exchange(r.connect(), little)
				r.requireCounts(1, map[string]int{"device": 1})
			})
		}
	})
}

// The server has heard only the kernel's last ACK of the handshake, seconds late, and must not set its timeout by that.
func TestDeviceThatDropsOnlyOurACKsCostsNoConnection(t *testing.T) {
	r := newRig(t, testbed.Config{})
	r.breakDriver(testbed.WiredInterface, "")
	f := r.connect()
	r.pass(units.MiB, f.down)
	r.shut(f.down, f.up)
	r.requireSplit(1)
	assert.Equal(t, "blocked", r.status().Kernel.Devices[testbed.WiredInterface])
}

// Such a queue has no room for a large packet even when it is empty.
func TestShortQueueOfBytesGetsSingleSegments(t *testing.T) {
	const size = 16 * units.MiB
	r := newRig(t, testbed.Config{})
	r.singlePackets()
	for _, command := range []string{
		"qdisc add dev %s root handle 2: htb default 1", "class add dev %s classid 2:1 htb rate 200mbit",
		"qdisc add dev %s parent 2:1 bfifo limit 15000",
	} {
		r.run(r.Gateway, "tc", strings.Fields(fmt.Sprintf(command, testbed.RadioInterface))...)
	}
	large, single := r.watchDriver(testbed.RadioInterface, "meta length > 15000", ""), r.watchDriver(testbed.RadioInterface, "meta length 1514", "")
	r.pass(size, r.connect().down)
	r.requireStillSplit(1)
	r.requireCarried(size, 0)
	require.Positive(t, r.status().Kernel.ShaperDrops)
	assert.Less(t, large.packets(), single.packets()/200)
	assert.Empty(t, r.status().Kernel.Devices)
}

// DS-Lite and MAP-E run over such a device.
func TestDeviceWithALongLinkAddress(t *testing.T) {
	r := newRig(t, testbed.Config{Wired: testbed.LinkConfig{Kind: testbed.Tunnel6}})
	require.Contains(t, r.run(r.Gateway, "ip", "link", "show", testbed.WiredInterface), "link/tunnel6")
	r.transferSplit(1)
}
