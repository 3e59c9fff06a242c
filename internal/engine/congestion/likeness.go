package congestion

import "time"

// likeness tells whether Paths wait in one queue, by whether ACKs that follow each other have the same round trip. If they
// do not, one window for all would hold a fast Path to the others' rate, as their own queues would pass for a full link.
type likeness struct {
	last  *feed
	delay time.Duration // of its last ACK
	share float64       // of the latest pairs that were alike
}

// observe takes by how much an ACK's round trip is beyond the lowest.
func (l *likeness) observe(f *feed, delay, packetTime time.Duration) {
	const pairs, swing = 16, 0.3
	if l.last != nil && l.last != f {
		if l.share *= 1 - 1.0/pairs; (delay - l.delay).Abs() <= packetTime/2+scale(max(0, min(delay, l.delay)), swing) {
			l.share += 1.0 / pairs
		}
	}
	l.last, l.delay = f, delay
}

func (l *likeness) holds() bool {
	const most = 0.8
	return l.share >= most
}
