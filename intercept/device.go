package intercept

import (
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/units"
)

const (
	// How often a next hop in use is checked, when its address is known and when not.
	neighbourRefresh = time.Second
	neighbourRetry   = 20 * time.Millisecond

	// A device has lost its offload when this many large packets in a row had to be
	// repeated in small ones. It takes more if any has ever arrived, as a radio's
	// bad moment is then the likelier cause.
	lostBursts, lostBurstsOnceProven = 5, 20
	// lossEpisode is the time within which such losses count as one: an outage takes one of each flow.
	lossEpisode = 250 * time.Millisecond
	// retrialTime is how long a device's failure is held against it.
	retrialTime = 10 * time.Minute
	// firstBlock is that time after a single flow's check, which chance can fail on a link that is collapsing.
	firstBlock = time.Minute
	// crampedTime is how long a device gets single segments after its queue has refused a large packet. One that
	// is short and counts bytes may have no room for that even when it is empty.
	crampedTime = time.Second
)

// A device is an interface as it was in one generation of the routes.
type device struct {
	interfaceInfo
	*health
	index      datapath.Interface
	link       string
	framing    framing
	ipv6MTU    units.Bytes
	cake       cakeMode
	radioPorts string // as in config.Link
}

// framing is what a device wants in front of the IP header.
type framing uint8

const (
	unsupported   framing = iota // such as a tunnel that picks its remote end by route
	ethernet                     // a header that we can write
	bareIP                       // nothing: TUN, WireGuard, raw-IP modems
	kernelFraming                // something that only the kernel can write: PPP, tunnels
)

func (i interfaceInfo) running() bool { return i.flags&unix.IFF_LOWER_UP != 0 }

func (i interfaceInfo) chooseFraming() framing {
	switch {
	case i.kind == unix.ARPHRD_ETHER:
		return ethernet
	case i.kind == unix.ARPHRD_NONE:
		return bareIP
	case i.kind == unix.ARPHRD_RAWIP || i.flags&unix.IFF_POINTOPOINT != 0:
		return kernelFraming
	}
	return unsupported
}

// offloads reports whether the device is sent whole frames, to be cut and
// checksummed further down. Otherwise it is sent finished IP packets.
func (d *device) offloads() bool {
	until := max(d.plainUntil, d.crampedUntil)
	return d.framing != kernelFraming && !d.longHeader && (until == 0 || monotonicNow() >= until)
}

// health is what has been found out about an interface by using it.
type health struct {
	// longHeader says that the driver reserves more room than its header takes. The
	// kernel would look for the IP header of a whole frame in the wrong place.
	longHeader bool
	hasWiFi    bool // it is a bridge, and has had a radio for a port
	proven     bool // a large packet has arrived
	lost       int  // large packets in a row that have not
	refused    int  // times in a row that the queue has not even taken one

	lostAt, plainUntil, crampedUntil, blockedUntil units.Instant
}

func (h *health) note(now units.Instant, outcome datapath.Outcome) {
	switch outcome {
	case datapath.BurstDelivered:
		h.proven, h.lost = true, 0
	case datapath.BurstLost:
		if now.Sub(h.lostAt) < lossEpisode {
			return
		}
		h.lostAt = now
		if h.lost++; h.lost >= lostBurstsOnceProven || h.lost >= lostBursts && !h.proven {
			h.stopOffloading(now)
		}
	case datapath.NothingGetsOut:
		if h.blockedUntil == 0 || now.Sub(h.blockedUntil) >= retrialTime {
			h.blockedUntil = now.Add(firstBlock)
		} else {
			h.blockedUntil = now.Add(retrialTime)
		}
	}
}

// refuse notes that the device's queue has dropped a large packet.
func (h *health) refuse(now units.Instant) {
	if now < h.crampedUntil {
		return // it was in the same batch
	}
	h.crampedUntil = now.Add(crampedTime)
	if h.refused++; h.refused >= lostBursts {
		h.stopOffloading(now)
	}
}

func (h *health) stopOffloading(now units.Instant) {
	h.proven, h.lost, h.refused, h.plainUntil = false, 0, 0, now.Add(retrialTime)
}

func (h *health) blocked() bool { return h.blockedUntil != 0 && monotonicNow() < h.blockedUntil }

func (h *health) problem() datapath.DeviceProblem {
	switch {
	case h.blocked():
		return datapath.Blocked
	case h.longHeader || monotonicNow() < h.plainUntil:
		return datapath.NoOffload
	}
	return ""
}

type hopKey struct {
	device datapath.Interface
	addr   netip.Addr // the zero Addr on a device that has no neighbours
}

// A hop is a device and, on Ethernet, a neighbour there.
type hop struct {
	*device
	addr      netip.Addr
	neighbour linkAddress
	known     bool
	checkAt   units.Instant
	checked   uint32 // the version of the interfaces
}

func (h *hop) key() hopKey { return hopKey{h.index, h.addr} }

// ready reports whether frames can be addressed to h. It also does what sending
// through the IP layer would: it has the kernel confirm a neighbour that has not
// been heard from.
func (h *hop) ready(m *interfaces) bool {
	if h.framing != ethernet {
		return true
	}
	if !h.known {
		m.catchUp()
	}
	now, version := monotonicNow(), m.version.Load()
	if now < h.checkAt && version == h.checked {
		return h.known
	}
	h.checked = version
	found := m.neighbour(h.key())
	switch {
	case found.known:
		h.neighbour, h.known = found.address, true
	case h.flags&unix.IFF_NOARP != 0: // as on LTE sticks
		h.neighbour, h.known = h.address, true
		return true
	}
	if now >= h.checkAt {
		if found.state == unix.NUD_NONE || found.state&(unix.NUD_STALE|unix.NUD_FAILED) != 0 {
			m.solicit(h.key())
		}
		if h.checkAt = now.Add(neighbourRetry); h.known {
			h.checkAt = now.Add(neighbourRefresh)
		}
	}
	return h.known
}
