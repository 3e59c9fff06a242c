package packet

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/units"
)

var (
	tuple4 = TupleOf(netip.MustParseAddrPort("192.0.2.1:80"), netip.MustParseAddrPort("198.51.100.2:5000"))
	tuple6 = TupleOf(netip.MustParseAddrPort("[2001:db8::1]:80"), netip.MustParseAddrPort("[2001:db8::2]:5000"))
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// sample has its data in pieces of odd lengths.
func sample(t Tuple) *Outgoing {
	return &Outgoing{
		IP:     IP{Tuple: t, TTL: 64, DSCP: 46},
		Header: Header{Seq: SeqOf(1), Ack: SeqOf(2), Flags: ACK | PSH, Window: 1000, ECN: ECT0},
		Data:   [][]byte{[]byte("h"), []byte("ell"), []byte("o")}, Len: 5,
	}
}

// onesSum is the checksum's addition, a byte at a time.
func onesSum(b []byte) (s int) {
	for i, v := range b {
		s += int(v) << (8 * (1 - i%2))
	}
	return s % 0xffff
}

func TestWireFormat(t *testing.T) {
	const tcp = "0050 1388 00000001 00000002 5018 03e8 0000 0000 68656c6c6f"
	b := sample(tuple4).Bytes()
	assert.Zero(t, onesSum(b[:20]))
	assert.Zero(t, onesSum(slices.Concat(b[12:20], unhex("0006 0019"), b[20:])))
	clear(b[10:12])
	clear(b[36:38])
	assert.Equal(t, unhex("45ba 002d 0000 0000 4006 0000 c0000201 c6336402"+tcp), b)

	b = sample(tuple6).Bytes()
	assert.Zero(t, onesSum(slices.Concat(b[8:40], unhex("0006 0019"), b[40:])))
	clear(b[56:58])
	assert.Equal(t, unhex("6ba00000 0019 0640 20010db8000000000000000000000001 20010db8000000000000000000000002"+tcp), b)

	b = sample(tuple4).AppendHeader(nil, Offloaded)
	assert.Equal(t, onesSum(slices.Concat(b[12:20], unhex("0006 0019"))), onesSum(b[36:38]))
}

func TestOptions(t *testing.T) {
	for text, want := range map[string]Header{
		"0204 05b4 0402 01 030307": {Options: OptMSS | OptSACKPermitted | OptWindowScale, MSS: 1460, WindowScale: 7},
		"03030f":                   {Options: OptWindowScale, WindowScale: 14},
		"080a 00000001 00000002":   {Options: OptTimestamps, TSVal: 1, TSEcr: 2},
		"050a 00000001 00000002":   {NumSACK: 1, SACK: [4]Block{{SeqOf(1), SeqOf(2)}}},
		"fe04f989":                 {Options: OptFastOpen},
		"2202":                     {Options: OptFastOpen},
		"00 0402":                  {},
		"1e04 0000 0402":           {Options: OptOther | OptSACKPermitted},
		"0203 00":                  {Options: OptOther},
		"0200 0402":                {Options: OptOther},
		"080a 00":                  {Options: OptOther},
		"0506 00000001":            {Options: OptOther},
		"01 02":                    {Options: OptOther},
	} {
		var got Header
		got.parseOptions(unhex(text))
		assert.Equal(t, want, got, text)
	}
}

func TestParseRefuses(t *testing.T) {
	for name, c := range map[string]struct {
		tuple Tuple
		at    int
		value byte
		want  error
	}{
		"version":              {tuple4, 0, 0x55, ErrMalformed},
		"short IP header":      {tuple4, 0, 0x44, ErrMalformed},
		"long IP header":       {tuple4, 0, 0x4f, ErrMalformed},
		"long total":           {tuple4, 3, 46, ErrMalformed},
		"short total":          {tuple4, 3, 39, ErrMalformed},
		"first fragment":       {tuple4, 6, 0x20, ErrMalformed},
		"later fragment":       {tuple4, 7, 1, ErrMalformed},
		"UDP":                  {tuple4, 9, 17, ErrNotTCP},
		"short TCP header":     {tuple4, 32, 0x40, ErrMalformed},
		"long TCP header":      {tuple4, 32, 0x70, ErrMalformed},
		"long IPv6 payload":    {tuple6, 5, 26, ErrMalformed},
		"IPv6 fragment":        {tuple6, 6, 44, ErrNotTCP},
		"long IPv6 hop-by-hop": {tuple6, 6, 0, ErrMalformed},
	} {
		b := sample(c.tuple).Bytes()
		b[c.at] = c.value
		assert.ErrorIs(t, new(Packet).Parse(b, false), c.want, name)
	}
}

func TestParseOddPackets(t *testing.T) {
	var p Packet
	out := sample(tuple6)
	out.Flags |= FIN
	b := out.Bytes()
	require.NoError(t, p.Parse(b[:len(b)-2], true))
	assert.Equal(t, "hel", string(p.Payload))
	assert.False(t, p.Flags.Any(FIN), "the FIN lies in what was cut off")

	b = slices.Insert(b, ipv6Len, unhex("0600 0104 00000000")...)
	b[5], b[6] = b[5]+8, 60
	require.NoError(t, p.Parse(append(b, 0, 0), false))
	assert.True(t, p.IPOptions)
	assert.Equal(t, "hello", string(p.Payload))
	assert.True(t, p.ChecksumOK())
	p.Payload[4]++
	assert.False(t, p.ChecksumOK())
	assert.Zero(t, testing.AllocsPerRun(10, func() { _ = p.Parse(b, false) }))
}

func TestChecksumLeftToADeviceIsPending(t *testing.T) {
	for _, tuple := range []Tuple{tuple4, tuple6} {
		var p Packet
		require.NoError(t, p.Parse(append(sample(tuple).AppendHeader(nil, Offloaded), "hello"...), false))
		assert.True(t, p.ChecksumPending())
		assert.False(t, p.ChecksumOK())
		require.NoError(t, p.Parse(sample(tuple).Bytes(), false))
		assert.False(t, p.ChecksumPending())
	}
}

func TestSplit(t *testing.T) {
	out := sample(tuple4)
	out.Flags, out.SegmentSize = ACK|PSH|FIN, 2
	type part struct {
		seq   Seq
		id    uint16
		flags Flags
		data  string
	}
	var got []part
	out.Split(&Outgoing{}, func(o *Outgoing) { got = append(got, part{o.Seq, o.ID, o.Flags, string(bytes.Join(o.Data, nil))}) })
	assert.Equal(t, []part{{SeqOf(1), 0, ACK, "he"}, {SeqOf(3), 1, ACK, "ll"}, {SeqOf(5), 2, ACK | PSH | FIN, "o"}}, got)
}

// tooBig wraps the front of a sample packet in an ICMP message.
func tooBig(t Tuple, proto byte, icmp string) []byte {
	body := append(unhex(icmp), sample(t).Bytes()[:t.IPHeaderLen()+8]...)
	b := make([]byte, t.IPHeaderLen())
	sample(t.Reverse()).putIP(b, len(body))
	if t.v6 {
		b[6] = proto
	} else {
		b[9] = proto
	}
	return slices.Concat(b, body)
}

func TestParseTooBig(t *testing.T) {
	got, _ := ParseTooBig(tooBig(tuple4, protoICMP, "0304 0000 0000 0578"))
	assert.Equal(t, TooBig{tuple4, SeqOf(1), 1400}, got)
	got, _ = ParseTooBig(tooBig(tuple6, protoICMPv6, "0200 0000 00000500"))
	assert.Equal(t, TooBig{tuple6, SeqOf(1), 1280}, got)
	_, ok := ParseTooBig(tooBig(tuple4, protoICMP, "0303 0000 0000 0578"))
	assert.False(t, ok, "port unreachable")
}

// Whatever parses must come out of the encoder with the same meaning.
func FuzzParse(f *testing.F) {
	for _, tuple := range []Tuple{tuple4, tuple6} {
		out := sample(tuple)
		f.Add(out.Bytes(), true)
		out.Options, out.MSS, out.WindowScale, out.TSVal = OptMSS|OptWindowScale|OptSACKPermitted|OptTimestamps, 1460, 7, 9
		out.NumSACK, out.SACK[0] = 1, Block{SeqOf(5), SeqOf(6)}
		f.Add(out.Bytes(), false)
		f.Add(tooBig(tuple, protoICMPv6, "0200 0000 00000500"), false)
	}
	f.Fuzz(func(t *testing.T, b []byte, cut bool) {
		_, isICMP := ParseTooBig(b)
		var p, again Packet
		if p.Parse(b, cut) != nil || len(p.Payload) > MaxPayload {
			return
		}
		require.False(t, isICMP)
		p.Options &^= OptOther | OptFastOpen
		if len(p.appendOptions(nil)) > 40 {
			return // they fitted only without padding
		}
		out := Outgoing{IP: p.IP, Header: p.Header, Data: [][]byte{p.Payload}, Len: units.Bytes(len(p.Payload))}
		require.NoError(t, again.Parse(out.Bytes(), false))
		require.Equal(t, p.IP, again.IP)
		require.Equal(t, p.Segment, again.Segment)
		require.True(t, again.ChecksumOK())
	})
}
