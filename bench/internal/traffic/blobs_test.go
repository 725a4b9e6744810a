package traffic

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

func TestTheCheckerSeesEveryWrongByte(t *testing.T) {
	b := NewFamily(20).Blob(7)
	whole := b.Slice(0, b.Size)
	check := func(body []byte) (err error) {
		c := b.Checker()
		for piece := range slices.Chunk(body, 7) {
			if err == nil {
				_, err = c.Write(piece)
			}
		}
		return c.Complete(err)
	}
	if check(whole) != nil || b.Hash != fmt.Sprintf("%x", sha256.Sum256(whole)) {
		t.Fatal("the true bytes are refused")
	}
	for i := range whole {
		flipped := slices.Clone(whole)
		flipped[i] ^= 1
		if check(flipped) == nil || check(whole[:i]) == nil || check(slices.Concat(whole, whole[:i+1])) == nil {
			t.Fatalf("a fault at byte %d passes", i)
		}
	}
}
