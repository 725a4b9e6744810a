package asset

import (
	"fmt"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/bazel/internal/mirror"
	"rackcache/frontends/server"
)

type counters struct {
	hits, downloaded, misses, failed, unfinished *metrics.Counter
	// These count attempts at a mirror.
	stored, abandoned *metrics.Counter
	failedBy          [mirror.Unreachable + 1]*metrics.Counter
	bytes             *metrics.Counter
	active            *metrics.Gauge
}

func newCounters(set *metrics.Set) *counters {
	server.Describe(set, server.Counter, "rackcache_asset_requests_total", "FetchBlob calls, by how they were answered.")
	server.Describe(set, server.Counter, "rackcache_asset_downloads_total", "Attempts at a mirror, by their outcome.")
	server.Describe(set, server.Counter, "rackcache_asset_downloaded_bytes_total", "Payload from mirrors.")
	server.Describe(set, server.Gauge, "rackcache_asset_active_downloads", "Downloads from mirrors that are under way or wait for their turn.")
	requests := func(result string) *metrics.Counter {
		return set.GetOrCreateCounter(fmt.Sprintf(`rackcache_asset_requests_total{result=%q}`, result))
	}
	downloads := func(outcome string) *metrics.Counter {
		return set.GetOrCreateCounter(fmt.Sprintf(`rackcache_asset_downloads_total{outcome=%q}`, outcome))
	}
	c := &counters{
		hits: requests("hit"), downloaded: requests("downloaded"), misses: requests("miss"), failed: requests("failed"), unfinished: requests("unfinished"),
		stored: downloads("stored"), abandoned: downloads("abandoned"),
		bytes:  set.GetOrCreateCounter("rackcache_asset_downloaded_bytes_total"),
		active: set.GetOrCreateGauge("rackcache_asset_active_downloads", nil),
	}
	for cause := range c.failedBy {
		c.failedBy[cause] = downloads(mirror.Cause(cause).String())
	}
	return c
}
