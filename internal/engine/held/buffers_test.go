package held

import (
	"bytes"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"pepd/internal/engine/packet"
	"pepd/internal/engine/units"
)

// pagesFor is the budget of a pool with that many buffers.
func pagesFor(buffers units.Bytes) units.Bytes { return buffers * bufferShare * bufferPages }

func TestKeptAndCopiedBytesMixAndOutlastACrash(t *testing.T) {
	const size = 1_500_000
	for seed := range uint8(6) {
		b, kept := newBook(t, seed, pagesFor(3)), 0
		models := b.add(t, "flow", size)
		for range 300 {
			m := &models[b.random.IntN(2)]
			if m.step(b.random); b.random.IntN(20) == 0 {
				b.Trim()
			}
			require.Equal(t, m.seq(m.end), m.End(), "seed %d", seed)
			require.True(t, bytes.Equal(m.data[m.start:m.end], bytes.Join(m.AppendData(nil, m.Start(), m.Len()), nil)), "seed %d", seed)
			require.LessOrEqual(t, b.Used(), b.Size())
			im, err := b.Image(nil)
			require.NoError(t, err)
			b.requireWhole(t, im)
			kept += len(b.buffers.each) - len(b.buffers.free)
		}
		assert.Positive(t, kept)
		b.open["flow"].Close()
		assert.Zero(t, b.Used())
		assert.Len(t, b.buffers.free, 3)
	}
}

func TestOnlyWhatComesBeforeAWholePageIsCopied(t *testing.T) {
	const headers = 100
	b := newBook(t, 1, pagesFor(1))
	s := NewStream(b.Pool, packet.Seq{})
	buffer := b.Lend()
	require.Nil(t, b.Lend())
	require.Equal(t, 60*units.KiB, s.Write(s.End(), buffer[headers:][:60*units.KiB]))
	parts := s.AppendData(nil, s.Start(), s.Len())
	assert.NotSame(t, &buffer[headers], &parts[0][0])
	assert.Same(t, &buffer[PageSize], &parts[1][0])

	other := NewStream(b.Pool, packet.Seq{})
	other.Write(other.End(), buffer[PageSize:][:MinKept])
	assert.NotSame(t, &buffer[PageSize], &other.AppendData(nil, other.Start(), 1)[0][0], "a page has one owner")

	b.Return(buffer)
	s.Release(s.End().Add(-1))
	assert.Nil(t, b.Lend(), "one byte keeps it")
	s.Release(s.End())
	assert.NotNil(t, b.Lend())
}

func TestKeptPagesCountAgainstTheBudget(t *testing.T) {
	b := newBook(t, 1, pagesFor(1))
	s, buffer := NewStream(b.Pool, packet.Seq{}), b.Lend()
	s.Write(s.End(), make([]byte, b.Size()-10*PageSize))
	assert.Equal(t, 5*PageSize, s.Write(s.End(), buffer), "all but the reserve for backlogs")
}

func TestIdleBuffersGiveTheirMemoryBack(t *testing.T) {
	pool, err := Create(filepath.Join(t.TempDir(), "held"), pagesFor(8)*PageSize, 1, "")
	require.NoError(t, err)
	defer func() { assert.NoError(t, pool.Close()) }()
	backed := func() units.Bytes {
		var st unix.Stat_t
		require.NoError(t, unix.Fstat(int(pool.file.Fd()), &st))
		return units.Bytes(st.Blocks) * 512
	}
	var lent [8][]byte
	for i := range lent {
		lent[i] = pool.Lend()
	}
	for _, buffer := range lent {
		pool.Return(buffer)
	}
	pool.Trim()
	assert.Greater(t, backed(), 8*BufferSize, "they have just been used")
	pool.Trim()
	assert.Less(t, backed(), 4*BufferSize)
}
