package admin

import (
	"testing"
	"time"

	"rackcache/pagecache"
)

func TestTooSmallEndsByItself(t *testing.T) {
	for _, c := range []struct {
		unused, ago time.Duration
		want        string
	}{
		{time.Minute, time.Minute, "device"}, {time.Minute, 61 * time.Minute, ""}, {170 * time.Minute, 11 * time.Minute, ""}, {4 * time.Hour, 0, ""}, {0, 0, ""},
	} {
		if got := tooSmall(&pagecache.Stats{EvictedAge: c.unused, EvictedAt: time.Now().Add(-c.ago)}); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
