//go:build clients

package main

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"strings"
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
	testbed.Eventually(t, "there is a history", func() bool {
		b.Get(cas(nil)).Is(200)
		return strings.Count(string(b.Get("/status?history").Body), "unix_milliseconds") > 2
	})
	arguments := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--user-data-dir=" + t.TempDir(),
		"--enable-logging=stderr", "--virtual-time-budget=1500", "--dump-dom", b.URL,
	}
	if os.Geteuid() == 0 {
		arguments = append(arguments, "--no-sandbox")
	}
	page := testbed.Run(t, "chromium", arguments...)
	says(t, page, `class="badge ready"`, "% full</p>", ">s3://cache?endpoint=", "build --remote_cache=grpc://"+b.Address, ">GitHub Actions</h3>", ">Artifacts fail until")
	if lines := regexp.MustCompile(`<path class="bazel" d="M[-\d.,MLh]+"`).FindAllString(page, -1); len(lines) != 2 || strings.Contains(page, ":CONSOLE") {
		t.Fatal(page)
	}
}
