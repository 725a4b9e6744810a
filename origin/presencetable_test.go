package origin

import (
	"fmt"
	"testing"
	"time"
)

// With one place for each path, about 15 of these would be lost. With eight, any is lost once in 10^9 runs.
func TestATableWithRoomForgetsNoAnswer(t *testing.T) {
	const count = 2000
	p := newPresence()
	for round := range 2 {
		for i := range count {
			p.remember(fmt.Sprint(i), int64(i+round), time.Hour)
		}
	}
	p.forget("0")
	for i := range count {
		if size, known := p.recall(fmt.Sprint(i)); known != (i > 0) || known && size != int64(i+1) {
			t.Fatalf("%d: got %d, %v", i, size, known)
		}
	}
}

func TestAFullSetGivesUpWhatHasExpiredAndThenItsOldest(t *testing.T) {
	var set answerSet
	for check := range uint64(presenceWays) {
		set.put(rememberedAnswer{check: 1 + check, until: time.Hour}, 0)
	}
	set.put(rememberedAnswer{check: 3, until: time.Second}, 0)
	set.put(rememberedAnswer{check: 100, until: time.Hour}, time.Minute)
	set.put(rememberedAnswer{check: 101, until: time.Hour}, time.Minute)
	for check, kept := range map[uint64]bool{1: false, 2: true, 3: false, 4: true, presenceWays: true, 100: true, 101: true} {
		if (set.find(check) >= 0) != kept {
			t.Errorf("%d in %v", check, set)
		}
	}
}
