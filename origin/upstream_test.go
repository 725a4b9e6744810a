package origin_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/pagecache"
)

func TestMoreSupersededResultsThanTheBoxCanRememberStayGone(t *testing.T) {
	const changes = 75_000 // A store of 16 MiB can name 65,536 keys.
	results := &origin.Space{Namespace: pagecache.NewNamespace("r"), Path: func(name []byte) string { return "ac/" + string(name) }}
	contents := &origin.Space{Namespace: blobs.Namespace, Verify: blobs.Verify, Path: func(name []byte) string { return fmt.Sprintf("cas/%x", name) }}
	var down atomic.Bool
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch {
		case down.Load():
			w.WriteHeader(http.StatusServiceUnavailable)
		case !strings.HasPrefix(r.URL.Path, "/cas/0000"):
			fmt.Fprint(w, "old")
		default:
			http.NotFound(w, r)
		}
	}))
	t.Cleanup(server.Close)
	var address origin.Address
	testbed.Must(t, address.UnmarshalText([]byte(server.URL)))
	b := box{Box: servertest.New(t, 16*testbed.MiB, address)}
	b.holds(results.Key([]byte("0")), []byte("old"))

	down.Store(true)
	for i := range changes {
		b.put(results.Key(fmt.Append(nil, i)), []byte("new"))
	}
	for lap := 0; b.Store.Buckets()[0].Backlog > 1; lap++ { // The entry that replaced a copy on the device stays whole.
		if lap == 30 {
			t.Fatalf("%d entries outlast their objects", b.Store.Buckets()[0].Backlog)
		}
		b.Churn(16 * testbed.MiB)
		b.put(value("last"), nil) // It waits while the compactor is behind.
	}
	b.Close()
	down.Store(false)
	b.Box = servertest.Open(t, b.Device, address)
	for i := 0; i < changes; i += 101 {
		if got, _, _ := read(b.of(""), results.Key(fmt.Append(nil, i))); string(got) == "old" {
			t.Fatalf("%d is back", i)
		}
	}
	b.holds(contents.Key(blob([]byte("old")).Name), []byte("old"))
	if report := b.Store.Buckets()[0]; !strings.Contains(fmt.Sprint(report.Problem), "only its blobs") || report.Lost > 0 {
		t.Fatalf("%+v", report)
	}
}
