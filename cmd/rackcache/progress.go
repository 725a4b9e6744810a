package main

import (
	"time"

	"rackcache/pagecache"
)

// everySecond passes on progress as a percentage, once work has lasted that long.
func everySecond(show func(percent int)) pagecache.Progress {
	shown := time.Now()
	return func(done, total int) {
		if time.Since(shown) >= time.Second {
			shown = time.Now()
			show(100 * done / max(total, 1))
		}
	}
}
