package held

import (
	"bytes"
	"math"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// A model is a Stream with what it should hold, by offset from its first byte.
type model struct {
	*Stream
	first      packet.Seq
	data       []byte
	have       []bool
	start, end int
}

func (m *model) seq(offset int) packet.Seq { return m.first.Add(units.Bytes(offset)) }

func (m *model) step(random *rand.Rand) {
	if random.IntN(3) == 0 {
		m.start += random.IntN(m.end - m.start + 1)
		m.Release(m.seq(m.start))
		return
	}
	at := min(m.end+random.IntN(2)*random.IntN(30000), len(m.data))
	data := m.data[at:min(at+random.IntN(9000), len(m.data))]
	if buffer := m.pool.Lend(); buffer != nil {
		defer m.pool.Return(buffer)
		_, _ = rand.NewChaCha8([32]byte{}).Read(buffer)
		data = buffer[random.IntN(4097):]
		data = data[:copy(data, m.data[at:min(at+random.IntN(65536), len(m.data))])]
	}
	n := m.Write(m.seq(at), data)
	for i := range int(n) {
		m.have[at+i] = true
	}
	for m.have[m.end] {
		m.end++
	}
}

func TestStreamsThatShareATightPoolMatchTheirModels(t *testing.T) {
	const size = 200_000
	for seed := range uint8(20) {
		source := rand.NewChaCha8([32]byte{seed})
		random, pool := rand.New(source), NewPool(make([]byte, 32*PageSize))
		models := make([]*model, 3)
		for i := range models {
			first := packet.SeqOf(math.MaxUint32 - random.Uint32N(size))
			models[i] = &model{Stream: NewStream(pool, first), first: first, data: make([]byte, size), have: make([]bool, size+1)}
			_, _ = source.Read(models[i].data)
		}
		for range 1000 {
			m := models[random.IntN(len(models))]
			m.step(random)
			require.Equal(t, m.seq(m.end), m.End(), "seed %d", seed)
			held := bytes.Join(m.AppendData(nil, m.Start(), m.Len()), nil)
			require.Equal(t, m.data[m.start:m.end], held, "seed %d", seed)
			require.LessOrEqual(t, pool.Used(), pool.Size())
		}
		for _, m := range models {
			assert.Equal(t, size, m.end, "seed %d: no stream is shut out", seed)
			m.Discard()
		}
		assert.Zero(t, pool.Used())
		assert.Zero(t, pool.Holders())
	}
}

func TestTheLastOfThePoolIsKeptForBytesThatFreeIt(t *testing.T) {
	pool := NewPool(make([]byte, 16*PageSize))
	var zero packet.Seq
	lots := make([]byte, 20*PageSize)
	assert.Equal(t, 14*PageSize, NewStream(pool, zero).Write(zero.Add(PageSize), lots), "early arrivals")
	assert.Equal(t, PageSize, NewStream(pool, zero).Write(zero, lots), "a backlog")
	assert.Equal(t, PageSize, NewStream(pool, zero).Write(zero, lots), "a stream's first page")
	assert.Zero(t, NewStream(pool, zero).Write(zero, lots))
}

func TestFIN(t *testing.T) {
	at := packet.SeqOf
	s := NewStream(NewPool(make([]byte, 16*PageSize)), at(0))
	s.Write(at(10), make([]byte, 10))
	s.Finish(at(15)) // contradicts the data
	s.Finish(at(30))
	s.Finish(at(20)) // contradicts the first
	assert.Equal(t, units.Bytes(10), s.Write(at(20), make([]byte, 50)))
	assert.False(t, s.Finished())

	s.Write(at(0), make([]byte, 10))
	assert.Equal(t, at(31), s.Limit())
	s.Release(at(30))
	assert.False(t, s.Done())
	s.Release(at(31))
	assert.True(t, s.Done())
}

func TestReleaseBeyondTheEndFollowsTheHosts(t *testing.T) {
	pool := NewPool(make([]byte, 16*PageSize))
	s := NewStream(pool, packet.SeqOf(0))
	s.Write(packet.SeqOf(10), []byte("early"))
	s.Release(packet.SeqOf(1e6))
	assert.Zero(t, pool.Used())
	s.Write(packet.SeqOf(1e6), []byte("next"))
	assert.Equal(t, [][]byte{[]byte("next")}, s.AppendData(nil, s.Start(), s.Len()))
}
