package splitter_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/datapath"
	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
	"pepd/internal/lab/emu"
	"pepd/internal/lab/sim"
	"pepd/internal/lab/sim/simtest"
)

// These tests give a host the habit of some other TCP, by editing its packets.

// An end is one of a connection's hosts, and the wires that it sends and is sent by.
type end struct {
	world    *sim.World
	from, to *sim.Wire
	// connect gives it the stack, and returns its socket and its peer's.
	connect func(sim.Stack) (own, peer *sim.Socket)
}

func eachEnd(t *testing.T, toml string, test func(*testing.T, end)) {
	t.Helper()
	radio := emu.Config{Rate: 10 * units.Mbit, Delay: 10 * ms, QueuePackets: 200}
	cfg := simtest.Over(radio, 20*ms, simtest.Settings(t, toml), 1)
	t.Run("radio", func(t *testing.T) {
		w := simtest.Start(t, cfg)
		test(t, end{w, w.Up, w.Down, func(s sim.Stack) (own, peer *sim.Socket) { return simtest.Connect(t, w, sim.Dial{Client: s}) }})
	})
	t.Run("wire", func(t *testing.T) {
		w := simtest.Start(t, cfg)
		test(t, end{w, w.FromServer, w.ToServer, func(s sim.Stack) (own, peer *sim.Socket) {
			peer, own = simtest.Connect(t, w, sim.Dial{Server: s})
			return own, peer
		}})
	})
}

func smallStack(buffer units.Bytes) sim.Stack {
	return sim.Stack{NoSACK: true, NoTimestamps: true, NoScaling: true, Buffer: buffer}
}

func TestFlowsOfSegmentsThatCannotBeHandledAreLeftAlone(t *testing.T) {
	for mss, split := range map[units.Bytes]int64{87: 0, 88: 1, 65491: 1, 65492: 0} {
		w := slowRadio(t, "")
		w.Connect(sim.Dial{Client: sim.Stack{MSS: mss}, Server: sim.Stack{MSS: mss}})
		w.Run(time.Second)
		totals := w.Gateway.Status().Totals
		assert.Equal(t, split, totals.FlowsSplit, mss)
		assert.Equal(t, 1-split, totals.Unsplit[datapath.TCPOption], mss)
	}
}

func TestSYNWithATimestampOfZero(t *testing.T) {
	for _, first := range []packet.Timestamp{0x1000_0000, 0x9000_0000} {
		w := slowRadio(t, "")
		var base packet.Timestamp
		simtest.Edit(w, w.FromServer, func(p *packet.Packet) bool {
			if p.Flags.Any(packet.SYN) {
				base, p.TSVal = p.TSVal, 0
			} else {
				p.TSVal += first - base
			}
			return true
		})
		client, server := simtest.Connect(t, w, sim.Dial{})
		simtest.Transfer(t, w, server, client, 100*units.KiB)
		assert.Less(t, w.Elapsed(), time.Second)
		assert.Equal(t, 100*units.KiB, simtest.Radio(w).BytesSent)
	}
}

// The server's first round trip sets its timeout, which would be over 3 s.
func TestAnswerToARepeatedSYNACKEchoesThatOne(t *testing.T) {
	w := slowRadio(t, "")
	var sent []packet.Timestamp
	var echoed packet.Timestamp // by the first ACK that arrives
	simtest.Watch(w.FromServer, func(p *packet.Packet) bool {
		if p.Flags.Any(packet.SYN) {
			sent = append(sent, p.TSVal)
		}
		return true
	})
	simtest.Watch(w.ToServer, func(p *packet.Packet) bool {
		if len(sent) > 1 && echoed == 0 {
			echoed = p.TSEcr
		}
		return p.Flags.Any(packet.SYN) || len(sent) > 1
	})
	simtest.Connect(t, w, sim.Dial{})
	require.Len(t, sent, 2)
	assert.Equal(t, sent[1], echoed)
}

func TestSYNACKWithALaterTimestampDoesNotMakeItsHostsSegmentsOld(t *testing.T) {
	w := slowRadio(t, "")
	var again []byte
	simtest.Watch(w.FromServer, func(p *packet.Packet) bool {
		if p.Flags.Any(packet.SYN) {
			out := packet.Outgoing{IP: p.IP, Header: p.Header}
			out.TSVal += 1 << 30
			again = out.Bytes()
		}
		return true
	})
	client, server := simtest.Connect(t, w, sim.Dial{})
	w.FromServer.Send(w.Now(), again)
	w.Run(100 * ms)
	server.Write(300)
	assert.True(t, w.RunUntil(time.Second, func() bool { return client.Received == 300 }))
}

// The server has only the second SYN's timestamp, and refuses any that is older.
func TestSYNThatIsRepeatedWithoutECN(t *testing.T) {
	w := slowRadio(t, "")
	asked := false
	simtest.Edit(w, w.Up, func(p *packet.Packet) bool {
		if !asked {
			p.Flags, asked = p.Flags|packet.ECE|packet.CWR, true
		}
		return true
	})
	simtest.Watch(w.ToServer, func(p *packet.Packet) bool { return !p.Flags.Any(packet.CWR) })
	client, server := simtest.Connect(t, w, sim.Dial{Client: sim.Stack{Tick: 100 * ms}})
	simtest.Transfer(t, w, client, server, 500)
	assert.Less(t, w.Elapsed(), 1200*ms)
}

// lwIP may offer SACK, and reads no block.
func TestSenderThatCountsDuplicateACKsNeedsNoTimeout(t *testing.T) {
	const size, sendBuffer = 150 * 1460, 8 * 1460
	for _, offer := range []packet.Options{0, packet.OptSACKPermitted} {
		for _, lost := range []int{3, 5, 8, 12, 20, 30, 45, 90} {
			t.Run(fmt.Sprint(offer, lost), func(t *testing.T) {
				eachEnd(t, "[[policy]]\nsteering = false", func(t *testing.T, e end) {
					segments := 0
					simtest.Edit(e.world, e.from, func(p *packet.Packet) bool {
						if p.Flags.Any(packet.SYN) {
							p.Options |= offer
						}
						segments += min(len(p.Payload), 1)
						return segments != lost
					})
					simtest.Edit(e.world, e.to, func(p *packet.Packet) bool {
						p.NumSACK, p.Options = 0, p.Options&^packet.OptSACKPermitted
						return true
					})
					sender, reader := e.connect(sim.Stack{NoSACK: true, NoTimestamps: true, MinRTO: time.Second, InitialWindow: 3})
					var written units.Bytes
					require.True(t, e.world.RunUntil(time.Minute, func() bool {
						if room := min(sender.Acked()+sendBuffer, size) - written; room > 0 {
							written += room
							sender.Write(room)
						}
						return reader.Received == size
					}))
					assert.EqualValues(t, 1, sender.Stats().Recoveries)
					assert.Zero(t, sender.Stats().Timeouts)
				})
			})
		}
	}
}

// lwIP does not.
func TestReaderThatTakesNoFINIntoAClosedWindow(t *testing.T) {
	const size = 4 * 1460
	eachEnd(t, "", func(t *testing.T, e end) {
		last, refused := latest(e.from), 0
		simtest.Edit(e.world, e.to, func(p *packet.Packet) bool {
			if p.Flags.Any(packet.FIN) && p.End().After(last.Ack.Add(units.Bytes(last.Window))) {
				if p.Flags, refused = p.Flags&^packet.FIN, refused+1; len(p.Payload) == 0 {
					p.Seq = p.Seq.Add(-1) // it draws an ACK all the same
				}
			}
			return true
		})
		reader, writer := e.connect(smallStack(size))
		reader.Pause(true)
		writer.Write(size)
		writer.CloseWrite()
		e.world.Run(35 * time.Second)
		require.Positive(t, refused)
		reader.Pause(false)
		e.world.Run(100 * ms)
		assert.True(t, reader.EOF)
	})
}

// uIP does not.
func TestReaderThatAnswersNoEmptyProbe(t *testing.T) {
	const size = 20 * units.KiB
	eachEnd(t, "", func(t *testing.T, e end) {
		reader, writer := e.connect(smallStack(1460))
		var ack packet.Seq
		mute := false
		simtest.Watch(e.from, func(p *packet.Packet) bool {
			ack = p.Ack
			return !mute
		})
		simtest.Watch(e.to, func(p *packet.Packet) bool { return len(p.Payload) > 0 || !p.Seq.Before(ack) })
		reader.Pause(true)
		writer.Write(size)
		e.world.Run(5 * time.Second)
		mute = true // the window's update is lost
		reader.Pause(false)
		e.world.Run(10 * ms)
		mute = false
		e.world.Run(15 * time.Second)
		assert.Equal(t, size, reader.Received)
		assert.Equal(t, 1, e.world.Gateway.Splitter.Flows())
	})
}

// Apple's hosts stop sending ECN-capable packets if they have had to repeat their SYN.
func TestSenderThatAgreesToECNAndSetsNoECT(t *testing.T) {
	for _, sets := range []bool{false, true} {
		w := slowRadio(t, "")
		simtest.Edit(w, w.FromServer, func(p *packet.Packet) bool {
			if !sets {
				p.ECN = packet.NotECT
			}
			return true
		})
		capable := false
		simtest.Watch(w.Down, func(p *packet.Packet) bool {
			capable = capable || p.ECN != packet.NotECT
			return true
		})
		client, server := simtest.Connect(t, w, sim.Dial{Client: sim.Stack{ECN: true}, Server: sim.Stack{ECN: true}})
		simtest.Transfer(t, w, server, client, 100*units.KiB)
		assert.Equal(t, sets, capable)
	}
}

// Older Linux firewalls drop a packet whose ACK is more than a window behind.
func TestKeepAlivesOfAPausedReaderGetThroughAWindowCheck(t *testing.T) {
	eachEnd(t, "", func(t *testing.T, e end) {
		w := e.world
		far, toFar := w.FromServer, w.ToServer
		if far == e.from {
			far, toFar = w.Up, w.Down
		}
		reader, writer := e.connect(sim.Stack{Buffer: 64 * units.KiB})
		writer.Write(sim.Endless)
		w.Run(5 * time.Second)
		reader.Pause(true)
		acked := latest(toFar)
		w.Run(10 * time.Second)
		ours, last, asked, answers := acked.Ack, latest(e.from), false, 0
		simtest.Watch(toFar, func(p *packet.Packet) bool {
			asked = p.Ack == ours
			return asked
		})
		simtest.Watch(far, func(*packet.Packet) bool { return asked }) // its own probes are minutes apart by now
		simtest.Watch(e.to, func(p *packet.Packet) bool {
			if p.Seq == last.Ack {
				answers++
			}
			return true
		})
		keepAlives := func() int {
			answers = 0
			for range 10 {
				reader.KeepAlive(true)
				w.Run(time.Second)
			}
			return answers
		}
		assert.Equal(t, 10, keepAlives())
		writer.Vanish()
		assert.Zero(t, keepAlives())
	})
}

func TestCopiesKeepTheUrgentPointerInPlace(t *testing.T) {
	w := slowRadio(t, "[[policy]]\nredundancy = \"always\"")
	const isn, size = 1000, 1600
	mark := packet.SeqOf(isn + 1 + size)
	simtest.Edit(w, w.FromServer, func(p *packet.Packet) bool {
		if len(p.Payload) > 0 {
			p.Flags, p.Urgent = p.Flags|packet.URG, uint16(mark.Sub(p.Seq))
		}
		return true
	})
	simtest.Watch(w.Down, func(p *packet.Packet) bool {
		if len(p.Payload) > 0 {
			assert.Equal(t, mark, p.Seq.Add(units.Bytes(p.Urgent)))
		}
		return true
	})
	client, server := simtest.Connect(t, w, sim.Dial{Server: sim.Stack{ISN: isn}})
	simtest.Transfer(t, w, server, client, size)
	w.Run(time.Second)
	assert.Positive(t, simtest.Radio(w).BytesRedundant)
}

func TestAClockOfMicrosecondsGoesHalfRoundWhileItsHostIsSilent(t *testing.T) {
	eachEnd(t, "", func(t *testing.T, e end) {
		own, peer := e.connect(sim.Stack{Tick: time.Microsecond})
		simtest.Transfer(t, e.world, own, peer, 50*units.KiB)
		e.world.Run(40 * time.Minute)
		simtest.Transfer(t, e.world, peer, own, 300)
		own.Write(units.MiB)
		e.world.Run(5 * time.Second)
		assert.Equal(t, units.MiB+50*units.KiB, peer.Received)
		assert.Equal(t, 1, e.world.Gateway.Status().Totals.FlowsActive)
	})
}

func TestACrashBetweenAClocksTwoSteps(t *testing.T) {
	eachEnd(t, "", func(t *testing.T, e end) {
		own, peer := e.connect(sim.Stack{Tick: time.Microsecond})
		simtest.Transfer(t, e.world, own, peer, 50*units.KiB)
		e.world.Run(40 * time.Minute)
		simtest.Transfer(t, e.world, peer, own, 300)
		e.world.Run(5 * time.Second)
		e.world.Gateway.Crash(100*ms, nil)
		own.Write(units.MiB)
		e.world.Run(5 * time.Second)
		assert.Equal(t, units.MiB+50*units.KiB, peer.Received)
	})
}

// picoTCP keeps segments from far beyond its window, which a crash lets through, and they take nearly all its buffer.
func TestReaderWhoseWindowStaysBelowASegment(t *testing.T) {
	const size, window = 40 * units.KiB, 400
	eachEnd(t, "", func(t *testing.T, e end) {
		reader, writer := e.connect(smallStack(16 * units.KiB))
		simtest.Transfer(t, e.world, writer, reader, size)
		simtest.Edit(e.world, e.from, func(p *packet.Packet) bool {
			p.Window = window
			return true
		})
		simtest.Transfer(t, e.world, reader, writer, 1)
		start := e.world.Elapsed()
		simtest.Transfer(t, e.world, writer, reader, size)
		const perWindow = 70 * ms // a round trip and a delayed ACK
		assert.Less(t, e.world.Elapsed()-start, time.Second+time.Duration(size/window)*perWindow)
	})
}

// uIP never has a second segment in flight, and picoTCP often has none. Both push every segment.
func TestSenderThatAwaitsTheACKOfEachSegment(t *testing.T) {
	const segments, segment, roundTrip = 100, 1460, 20 * ms
	eachEnd(t, "", func(t *testing.T, e end) {
		sender, reader := e.connect(smallStack(64 * units.KiB))
		start := e.world.Elapsed()
		for sent := units.Bytes(segment); sent <= segments*segment; sent += segment {
			sender.Write(segment)
			require.True(t, e.world.RunUntil(time.Second, func() bool { return sender.Acked() == sent }))
		}
		assert.Less(t, e.world.Elapsed()-start, segments*(roundTrip+5*ms))
		e.world.Run(time.Second)
		assert.EqualValues(t, segments*segment, reader.Received)
	})
}

// picoTCP cuts a segment to fit such a window, sends every piece, and keeps only the last to send again.
func TestSenderIsOfferedNoWindowBelowASegment(t *testing.T) {
	const segment, written = 1448, 1000
	eachEnd(t, "", func(t *testing.T, e end) {
		shift, closed, slivers := uint8(0), 0, 0
		simtest.Watch(e.to, func(p *packet.Packet) bool {
			switch window := int(p.Window) << shift; {
			case p.Flags.Any(packet.SYN):
				shift = p.WindowScale
			case window == 0:
				closed++
			case window < segment:
				slivers++
			}
			return true
		})
		sender, reader := e.connect(sim.Stack{})
		var total units.Bytes
		for _, paused := range []bool{true, false, true, false} {
			reader.Pause(paused)
			for range 6000 {
				sender.Write(written)
				total += written
				e.world.Run(ms)
			}
		}
		assert.True(t, e.world.RunUntil(time.Minute, func() bool { return reader.Received == total }))
		assert.Positive(t, closed)
		assert.Zero(t, slivers)
	})
}
