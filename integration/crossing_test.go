package integration

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"

	"pepd/internal/engine/units"
	"pepd/internal/lab/testbed"
)

// sideFilter adds a router that sends all it gets back to the gateway, by the same cable or by another. divert has the
// gateway send it what comes in by a device.
func (r *rig) sideFilter(twoCables bool) (divert func(device string), seen probe) {
	r.t.Helper()
	box := r.spareHost()
	there := r.cable(r.Gateway, box)
	back := there
	if twoCables {
		back = r.cableAs(r.Gateway, "side1", box, "side1", 4)
	}
	r.run(box, "sysctl", "-w", "net.ipv4.ip_forward=1", "net.ipv6.conf.all.forwarding=1")
	r.ip(box, "route add default via %v", back.near)
	r.ip(r.Gateway, "route add default via %v table 9", there.far)
	r.nft(r.Gateway, `add rule inet firewall forward iifname "side*" accept`)
	return func(device string) {
		r.ip(r.Gateway, "%s rule add iif %s table 9", r.ipFlag(), device)
	}, r.watch(box, "forward", "meta l4proto tcp")
}

func TestFlowThatCrossesTheRouterTwiceIsHandedBack(t *testing.T) {
	t.Parallel()
	for _, twoCables := range []bool{false, true} {
		for _, devices := range [][]string{{testbed.RadioInterface}, {testbed.WiredInterface}, {testbed.RadioInterface, testbed.WiredInterface}} {
			for _, later := range []bool{false, true} {
				t.Run(fmt.Sprint(devices, ", two cables ", twoCables, ", later ", later), func(t *testing.T) {
					eachFamily(t, testbed.Config{Routed: true}, func(t *testing.T, r *rig) {
						divert, seen := r.sideFilter(twoCables)
						var finish []func()
						if later {
							r.shape(testbed.RadioInterface)
							f := r.connect()
							finish = append(finish, r.keepBusy(f.down), r.keepBusy(f.up))
							r.awaitHeld()
						}
						for _, device := range devices {
							divert(device)
						}
						f := r.connect()
						r.exchange(f, units.MiB/4)
						r.shut(f.up, f.down)
						for _, finish := range finish {
							finish()
						}
						assert.Positive(t, seen.packets())
						assert.Positive(t, r.totals().FlowsHandedBack+r.totals().Unsplit["one_way"])
					})
				})
			}
		}
	}
}
