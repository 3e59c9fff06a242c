package packet

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestSumIsThatOfTheWords(t *testing.T) {
	noise := make([]byte, 300)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	for _, data := range [][]byte{noise, bytes.Repeat([]byte{0xff}, len(noise)), make([]byte, len(noise))} {
		var words uint64
		for n, b := range data {
			require.Equal(t, fold(words), fold(sum(data[:n])), "%d bytes", n)
			words += uint64(b) << (8 - n%2*8)
		}
	}
}
