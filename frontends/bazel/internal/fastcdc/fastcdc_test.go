package fastcdc

import (
	"slices"
	"testing"

	"rackcache/blockdev/testbed"
)

func lengths(params Params, blob []byte, pieceBytes int) (found []int) {
	chunker, length := New(params, int64(len(blob))), 0
	for piece := range slices.Chunk(blob, pieceBytes) {
		for len(piece) > 0 {
			n, ends := chunker.Take(piece)
			if length, piece = length+n, piece[n:]; ends {
				found, length = append(found, length), 0
			}
		}
	}
	return found
}

// Clients share chunks with us only while these cuts stay where they are.
func TestCutsDependOnTheContentAlone(t *testing.T) {
	blob := slices.Concat(testbed.Content(1, 3*testbed.MiB), make([]byte, 3*testbed.MiB+1))
	want := []int{549797, 175236, 206986, 533292, 600040, 759102, 2097152, 1369852}
	for _, pieceBytes := range []int{1, 1000, 496 << 10, len(blob)} {
		if got := lengths(Advised, blob, pieceBytes); !slices.Equal(got, want) {
			t.Errorf("in pieces of %d: got %v, want %v", pieceBytes, got, want)
		}
	}
	if shifted := lengths(Advised, blob[1000:], 4096); !slices.Equal(shifted[1:], want[1:]) {
		t.Errorf("after a change at the start: got %v", shifted)
	}
}
