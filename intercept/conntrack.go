package intercept

import (
	"cmp"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
)

// unchecked is the change that has conntrack stop checking a flow's windows.
var unchecked = tcpChange{set: tcpLiberal | tcpScaling, scale: 14}

// auditedLife is the seconds that an audit leaves an entry at least. A sender's FIN comes while its data is still held, and
// gives the entry a closing one's timeout, which may be shorter than an outage.
const auditedLife = 5

// conntrack pairs a flow's two directions, and claims the flows to be queued: by a
// label, or by a bit of the mark if the entry can have no labels.
//
// Conntrack sees both hosts' packets and none of ours, so to it each host seems
// to overrun the other's window, and it would stop following them. So it is told
// that the windows have the widest scale, which covers what a flow holds in all
// but rare cases. For those the entry is made liberal, which lets such packets
// pass; what it remembers from that moment has to be cleared later; see Settle.
type conntrack struct {
	entries
	zones  zones
	mark   uint32
	labels labels
	shown  uint32 // what is set of the mark beside a label
	// guarding says that claimed flows are to be kept out of flow tables; see offload.go.
	guarding bool
	timeouts timeouts
}

func openConntrack(mark uint32) (*conntrack, error) {
	socket, err := newRequester(unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, missingModule(err, "nfnetlink", "kmod-nf-conntrack-netlink")
	}
	c := &conntrack{entries: entries{socket}, mark: mark, shown: mark, labels: labelsFor(mark)}
	if _, err := c.get(entryKey{}); err != nil && !errors.Is(err, unix.ENOENT) {
		err = missingModule(fmt.Errorf("query conntrack: %w", err), "nf_conntrack_netlink", "kmod-nf-conntrack-netlink")
		return nil, errors.Join(err, socket.Close())
	}
	c.timeouts.renew(socket)
	return c, nil
}

// Opposite implements datapath.Network.
func (c *conntrack) Opposite(t packet.Tuple) (packet.Tuple, error) {
	e, matches, err := c.find(t)
	// A claimed entry is no new flow's, which may be in a zone that has yet to be found.
	if matches == 1 && c.tagged(e) && c.discoverZone(t) {
		e, matches, err = c.find(t)
	}
	switch {
	case errors.Is(err, unix.ENOENT):
		return packet.Tuple{}, datapath.OneWay // conntrack has not seen the SYN either
	case err != nil:
		return packet.Tuple{}, fmt.Errorf("look up %v: %w", t, err)
	case matches > 1:
		return packet.Tuple{}, datapath.Overlap
	case attribute(e.attrs, ctaHelp) != nil || e.has(statusSeqAdjust):
		err = datapath.Helper // it rewrites packets after the queue
	case e.has(statusOffload):
		err = datapath.FlowOffload
	}
	other, _ := e.opposite()
	return other, err
}

// Claim implements datapath.Network.
func (c *conntrack) Claim(t packet.Tuple) error {
	if c.guarding {
		return c.claimGuarded(t)
	}
	err := c.claim(c.keyOf(t), unchecked, 0)
	if errors.Is(err, unix.ENOENT) && c.discoverZone(t) {
		err = c.claim(c.keyOf(t), unchecked, 0)
	}
	return err
}

// claim also makes a change to the entry, and gives it a status unless that is 0.
func (c *conntrack) claim(key entryKey, change tcpChange, status entryStatus) error {
	begin := func() *request {
		q := c.name(key)
		if q.putTCP(change); status != 0 {
			q.putBig32(ctaStatus, uint32(status))
		}
		return q
	}
	q := begin()
	q.putLabels(bitmap(c.labels.claimed), bitmap(c.labels.claimed))
	q.putMark(c.shown, c.mark)
	if err := q.update(); err == nil || errors.Is(err, unix.ENOENT) {
		return err
	}
	q = begin()
	q.putMark(c.mark, c.mark)
	return q.update()
}

// ShareMark says whether the bit would mislead the firewall's rules. If so, claims
// from now on leave it clear, where the kernel has labels.
func (c *conntrack) ShareMark(shared bool) {
	if c.shown = c.mark; shared {
		c.shown = 0
	}
}

// Lapsed implements datapath.Network.
func (c *conntrack) Lapsed(t packet.Tuple) bool {
	e, _, err := c.find(t)
	return err == nil && !c.claimed(e)
}

// tagged reports whether the rules would queue the entry's packets.
func (c *conntrack) tagged(e entry) bool {
	return be32(attribute(e.attrs, ctaMark))&c.mark != 0 || c.labels.claim(e)
}

// claimed reports whether all of a claim holds.
func (c *conntrack) claimed(e entry) bool {
	flags, known := e.flags()
	return c.tagged(e) && (!known || flags[0]&flags[1]&tcpLiberal != 0) && !e.has(statusOffload)
}

// Audit implements datapath.Network.
func (c *conntrack) Audit(t packet.Tuple) (datapath.Entry, error) {
	e, _, err := c.find(t)
	if errors.Is(err, unix.ENOENT) {
		return datapath.Entry{}, nil
	} else if err != nil {
		return datapath.Entry{}, fmt.Errorf("look up %v: %w", t, err)
	}
	c.guarding = c.guarding || e.has(statusOffload) // not every flow table is one of nftables'
	other, direction := e.opposite()
	arrived := c.labels.arrived
	audit := datapath.Entry{Exists: true, Claimed: c.claimed(e), Opposite: other}
	if !c.labels.logs(e) {
		audit.Arrived = [2]bool{e.labelled(arrived[direction]), e.labelled(arrived[1-direction])}
	}
	guarded, expiring := e.guarded(), audit.Claimed && be32(attribute(e.attrs, ctaTimeout)) < auditedLife
	if !guarded && !expiring && audit.Arrived == [2]bool{} {
		return audit, nil
	}
	q := c.name(e.entryKey)
	if guarded {
		q.putBig32(ctaTimeout, c.timeouts.established) // the guard's own would not last through an outage
	} else if expiring {
		q.putBig32(ctaTimeout, auditedLife)
	}
	if audit.Arrived != [2]bool{} {
		q.putLabels(bitmap(), bitmap(arrived[:]...))
	}
	return audit, q.update()
}

// setLogged moves a flow that is claimed by labels to the log or back, and reports whether it has.
func (c *conntrack) setLogged(t packet.Tuple, on bool) bool {
	e, _, err := c.find(t)
	if err != nil || !c.labels.claim(e) {
		return false
	}
	q := c.name(e.entryKey)
	if claimed := bitmap(c.labels.claimed); on {
		q.putLabels(c.labels.logged(), c.labels.all())
	} else {
		q.putLabels(claimed, claimed)
	}
	return q.update() == nil
}

// Refresh implements datapath.Network. After 2 GB, the last ACK that an entry has
// followed would seem to be ahead of every reset.
func (c *conntrack) Refresh(t packet.Tuple) {
	q := c.name(c.keyOf(t))
	q.putTCP(tcpChange{clear: tcpHighestAck})
	_ = q.update() // an entry that is gone needs no care
}

// Settle implements datapath.Network. An entry that stopped following its flow
// believes for ever that data is unacknowledged, and would expire after five
// idle minutes. It would also judge a reset by a long outdated ACK. And as it
// checks no window, a blind RST or FIN may have made it think the flow is closing.
func (c *conntrack) Settle(t packet.Tuple) {
	c.timeouts.renew(c.socket)
	change := tcpChange{clear: tcpUnacked | tcpHighestAck | tcpSentFIN, state: tcpEstablished}
	if c.guarding {
		change.state = guardState
	}
	q := c.name(c.keyOf(t))
	q.putTCP(change)
	q.putBig32(ctaTimeout, c.timeouts.established)
	_ = q.update() // an entry that is gone needs no care
}

// Release implements datapath.Network. The entry stays liberal. An open flow may
// say nothing more for hours, so it gets its timeout here, as in Settle.
func (c *conntrack) Release(t packet.Tuple) {
	c.timeouts.renew(c.socket)
	e, _, err := c.find(t)
	if err != nil {
		return
	}
	change := e.unguard()
	change.clear = tcpUnacked | tcpHighestAck
	open := cmp.Or(change.state, e.state()) == tcpEstablished
	q := c.unclaim(e)
	if q.putTCP(change); open {
		q.putBig32(ctaTimeout, c.timeouts.established)
	}
	_ = q.update() // if the claim stays, the next packet brings us back here
}

// Finish implements datapath.Network. Only the guard needs undoing.
func (c *conntrack) Finish(t packet.Tuple) {
	if c.guarding {
		c.Release(t)
	}
}

// Reset implements datapath.Network.
func (c *conntrack) Reset(t packet.Tuple) {
	c.timeouts.renew(c.socket)
	e, _, err := c.find(t)
	if err != nil || !c.tagged(e) { // a new connection may have the ports
		return
	}
	q := c.unclaim(e)
	q.putTCP(tcpChange{clear: tcpHighestAck, state: tcpClose})
	q.putBig32(ctaTimeout, c.timeouts.closed)
	_ = q.update() // as in Release
}

// unclaim starts a request that takes all that is ours off an entry.
func (c *conntrack) unclaim(e entry) *request {
	q := c.name(e.entryKey)
	if c.labels.claim(e) {
		q.putLabels(bitmap(), c.labels.all())
	}
	q.putMark(0, c.mark)
	return q
}
