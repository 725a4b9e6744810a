//go:build clients

package main

import (
	"bytes"
	"os/exec"
	"testing"

	"rackcache/blockdev/testbed"
)

func TestClientPromtool(t *testing.T) {
	testbed.NeedTools(t, "promtool")
	b := busyBox(t)
	page := b.Get("/metrics").Is(200).Body
	lint := exec.Command("promtool", "check", "metrics")
	lint.Stdin = bytes.NewReader(page)
	if output, err := lint.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	testbed.Run(t, "promtool", "check", "rules", "../../packaging/alerts.yml")
}

func TestClientChromium(t *testing.T) {
	b := busyBox(t)
	page := newBrowser(t)
	page.call("Page.navigate", `{"url":%q}`, b.URL)
	page.shows("ready", "s3://cache?endpoint=", "Artifacts fail until", "the cache is in memory")
	page.fits("buckets")
}
