package origin_test

import (
	"fmt"
	"net/http"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

func TestMoreChangesThanTheBoxCanRememberStayGone(t *testing.T) {
	s3 := origintest.New(t, "one")
	b := box{servertest.New(t, 16*testbed.MiB, s3.Address("one/p")), s3}
	const changes, sampled = 90_000, 997
	kept := []byte("a blob is as good as ever")
	s3.Put("one", pathOf(blob(kept)), kept)
	for i := 0; i < changes; i += sampled {
		s3.Put("one", pathOf(value(fmt.Sprint(i))), []byte("old"))
	}
	s3.SetFault("one", origintest.When(func(r *http.Request) bool { return r.Method != "GET" || r.URL.Query().Has("list-type") }, origintest.Fail))
	store := b.of("")
	for i := range changes {
		if key := value(fmt.Sprint(i)); i%8 == 0 {
			testbed.Must(t, store.Delete(key))
		} else {
			testbed.Must(t, store.Put(key, nil, []byte("new")))
		}
	}
	b.Churn(32 * testbed.MiB)
	b.Close()
	b.Box = servertest.Open(t, b.Device, s3.Address("one/p"))
	for i := 0; i < changes; i += sampled {
		if got, _, _ := read(b.of(""), value(fmt.Sprint(i))); string(got) == "old" {
			t.Fatalf("%d is back", i)
		}
	}
	b.holds(blob(kept), kept)
	if stats := b.Local.Stats(); stats.Objects > 5000 {
		t.Fatalf("%d records outlast their objects", stats.Objects)
	}
}
