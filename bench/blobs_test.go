package main

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"testing"
)

func TestTheCheckerSeesEveryWrongByte(t *testing.T) {
	b := newFamily(20).blob(7)
	whole := b.slice(0, b.size)
	check := func(body []byte) (err error) {
		c := b.checker()
		for piece := range slices.Chunk(body, 7) {
			if err == nil {
				_, err = c.Write(piece)
			}
		}
		return c.complete(err)
	}
	if check(whole) != nil || b.hash != fmt.Sprintf("%x", sha256.Sum256(whole)) {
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
