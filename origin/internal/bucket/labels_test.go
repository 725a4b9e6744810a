package bucket

import (
	"net/http"
	"testing"
	"time"
)

func TestStampsAreByTheServersClock(t *testing.T) {
	now := time.Now()
	for ahead, corrected := range map[time.Duration]bool{0: false, 900 * time.Millisecond: false, -900 * time.Millisecond: false, time.Hour: true, -10 * time.Minute: true} {
		var wrong, right clock
		wrong.observe(now.Add(ahead).UTC().Format(http.TimeFormat), now, now)
		labels := wrong.encode(Labels{Written: Stamp{now.Add(-2 * time.Hour), "box"}})
		ours, theirs := wrong.decode(labels, nil, nil, nil).Written, right.decode(labels, nil, nil, nil).Written
		if !ours.Time.Equal(now.Add(-2*time.Hour)) || ours.Box != "box" || (wrong.offset() != 0) != corrected || (theirs.Time.Sub(ours.Time)-ahead).Abs() > time.Second {
			t.Errorf("%v ahead: the offset is %v, and the stamp reads as %v and %v", ahead, wrong.offset(), ours, theirs)
		}
	}
}

func FuzzStamp(f *testing.F) {
	f.Add("1700000000000000000-box")
	f.Add("9000000000000000000-future")
	f.Fuzz(func(t *testing.T, label string) {
		if info := new(clock).decode(map[string]string{stampLabel: label}, nil, nil, new(time.Now())); time.Until(info.Written.Time) > time.Minute {
			t.Fatalf("no change could outrank %v", info.Written)
		}
	})
}
