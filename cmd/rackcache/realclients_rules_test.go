//go:build clients

package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
)

// TestClientPromtoolRecordsBazelRemotesNames evaluates the rules on what a box exports.
func TestClientPromtoolRecordsBazelRemotesNames(t *testing.T) {
	testbed.NeedTools(t, "promtool")
	rules, err := filepath.Abs("../../packaging/bazel-remote-rules.yml")
	testbed.Must(t, err)
	testbed.Run(t, "promtool", "check", "rules", rules)

	b, blob := busyBox(t), []byte("blob")
	b.Put(cas(blob), blob).Is(200)
	b.Get(cas(blob)).Is(200)
	b.Get(cas(blob)).Is(200)
	b.Get(someAction).Is(404)
	script, values := fmt.Sprintf("rule_files: [%q]\ntests:\n- interval: 1m\n  input_series:\n", rules), map[string]string{}
	for line := range strings.Lines(string(b.Get("/metrics").Is(200).Body)) {
		if space := strings.LastIndexByte(line, ' '); strings.HasPrefix(line, "rackcache_") {
			series := line[:space]
			values[series] = strings.TrimSpace(line[space:])
			script += fmt.Sprintf("  - {series: %q, values: %q}\n", series, values[series])
		}
	}
	script += "  promql_expr_test:\n"
	for series, value := range map[string]string{
		`bazel_remote_incoming_requests_total{kind="cas",method="get",status="hit"}`: "2",
		`bazel_remote_incoming_requests_total{kind="ac",method="get",status="miss"}`: "1",
		`bazel_remote_incoming_requests_total{kind="ac",method="get",status="hit"}`:  "0",
		`grpc_server_handled_total{grpc_code="OK",grpc_method="GetCapabilities"}`:    "1",
		`bazel_remote_disk_cache_size_bytes_limit{type="evict"}`:                     fmt.Sprint(24 * testbed.MiB),
		`bazel_remote_disk_cache_size_bytes`:                                         values["rackcache_store_record_bytes"],
		`bazel_remote_disk_cache_logical_bytes`:                                      values["rackcache_store_plain_bytes"],
		`bazel_remote_disk_cache_longest_item_idle_time_seconds`:                     values["rackcache_store_youngest_evicted_age_seconds"],
	} {
		script += fmt.Sprintf("  - {expr: %q, eval_time: 1m, exp_samples: [{labels: %[1]q, value: %s}]}\n", series, value)
	}
	path := filepath.Join(t.TempDir(), "test.yml")
	testbed.Must(t, os.WriteFile(path, []byte(script), 0o600))
	says(t, testbed.Run(t, "promtool", "test", "rules", path), "SUCCESS")
}
