package sim

import (
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// quickAcks is how many ACKs go undelayed at the start, and after a gap or a duplicate.
const quickAcks = 16

// An ackDelayer gives a socket the longer ACK delay of Stack.AckDelay, by keeping
// back ACKs that its TCP has already made.
type ackDelayer struct {
	sent    packet.Seq // the last acknowledgment to leave
	prompt  int        // ACKs sent since the last gap or duplicate
	kept    []byte
	keptAck packet.Seq
}

// keep reports whether out is to wait for the next segment or the timer.
func (d *ackDelayer) keep(s *Socket, out *packet.Outgoing) bool {
	if out.NumSACK > 0 || out.Ack == d.sent {
		d.prompt = 0
		if s.stack.NoQuickAcks {
			d.prompt = quickAcks - 1 // only this one
		}
	}
	due := d.kept != nil || out.Ack.Sub(d.sent) > s.stack.MSS
	if n := units.Bytes(s.stack.Stretch); n > 2 {
		due = out.Ack.Sub(d.sent) > (n-1)*s.stack.MSS
	}
	d.kept = nil
	if d.prompt < quickAcks || due || out.Len > 0 || out.Flags != packet.ACK {
		d.sent = out.Ack
		if out.Flags.Any(packet.ACK) { // a SYN must leave the handshake's last ACK its turn
			d.prompt++
		}
		return false
	}
	ack := out.Ack
	d.kept, d.keptAck = out.Bytes(), ack
	s.host.world.After(s.stack.AckDelay, func() {
		if d.kept != nil && d.sent.Before(ack) {
			s.host.wire.send(d.kept)
			d.sent, d.kept = d.keptAck, nil
		}
	})
	return true
}
