//go:build clients

package main

import "testing"

func TestClientBazelHitsWhatItsDiskCacheHeld(t *testing.T) {
	for _, digest := range []string{"sha256", "blake3"} {
		t.Run(digest, func(t *testing.T) {
			p, diskCache, b := newModulesProject(t, bazel9, digest), t.TempDir(), serve(t)
			says(t, p.build("", "--disk_cache="+diskCache), "1 local")
			built := p.outputs("bazel-bin/tree")
			if report := imports(t, diskCache, b.URL, "--instance=team"); report.Results.Imported != 1 || report.Blobs.Damaged+report.Ignored != 0 {
				t.Fatal(report)
			}
			says(t, p.build("grpc://"+b.Address, "--remote_instance_name=team"), "1 remote cache hit")
			p.outputs("bazel-bin/tree").equal(t, built)
		})
	}
}
