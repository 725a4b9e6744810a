package activity

import (
	"bytes"
	"fmt"
	"net/netip"
	"reflect"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/blockdev/testbed"
	"rackcache/pagecache"
)

var ci = Client{Login: "ci", Address: netip.MustParseAddr("192.0.2.1"), Tool: "bazel"}

func newLog() *Log { return NewLog(metrics.NewSet(), 0) }

func request(l *Log, c Client, claims Claims, do func(*Trace)) {
	t := &Trace{Client: c, Claims: claims}
	t.Begin(time.Now(), false)
	t.Attach(l, l.Protocol("bazel", "grpc"))
	do(t)
	t.Answered()
	t.End(1, 2)
}

func item(path string) Item { return Item{Path: func() string { return path }, Name: []byte(path)} }

func find(l *Log, id, target string) []Build {
	return l.Builds(Query{Sees: func(string) bool { return true }, ID: id, Target: target, Limit: MaxBuilds})
}

func TestRequestsWithoutAnIDAreOneBuildUntilAPause(t *testing.T) {
	l, other := newLog(), ci
	other.Address = other.Address.Next()
	hit := func(t *Trace) { t.Hit(item("/kv/k"), 0) }
	for _, c := range []Client{ci, other, ci} {
		request(l, c, Claims{}, hit)
	}
	request(l, ci, Claims{}, func(t *Trace) {
		t.began = t.began.Add(buildPause + time.Second)
		hit(t)
	})
	if builds := find(l, "", ""); len(builds) != 3 || builds[0].Hits != 1 || builds[2].Hits != 2 || builds[0].ID == builds[2].ID {
		t.Fatalf("%+v", builds)
	}
}

func TestNoClientAddsToAnothersBuild(t *testing.T) {
	l := newLog()
	for _, c := range []Client{ci, {Login: "dev"}, {Login: "ci", Tenant: "team"}} {
		request(l, c, Claims{Build: []byte("same")}, func(t *Trace) { t.Hit(item("/kv/k"), time.Second) })
	}
	if builds := find(l, "same", ""); len(builds) != 3 || builds[2].WorkAvoidedSeconds != 1 {
		t.Fatalf("%+v", builds)
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestMemoryIsBoundedWhateverClientsSay(t *testing.T) {
	before, l, long := liveHeap(), newLog(), strings.Repeat("\x1b", 600)
	var clients sync.WaitGroup
	for client := range 4 {
		clients.Go(func() {
			for i := range 800 {
				name := fmt.Sprint(client, "-", i, long)
				request(l, ci, Claims{Build: []byte(name), Agent: []byte(long), Target: []byte(name)}, func(t *Trace) {
					for j := range 12 {
						t.Hit(item(fmt.Sprint(j, name)), 0)
						t.Miss(item(name), Explanation{Reason: Evicted})
						t.Upload(item(name), int64(j))
					}
				})
			}
		})
	}
	clients.Wait()
	request(l, ci, Claims{Build: []byte("last")}, func(t *Trace) { t.Miss(item("/kv/k"), Explanation{Reason: Purged}) })
	grown, builds := liveHeap()-before, find(l, "", "")
	if grown > MinBytes || len(builds) != MaxBuilds || strings.Contains(builds[1].ID+builds[1].Agent, "\x1b") {
		t.Fatalf("%d builds take %d bytes; the second is %+v", len(builds), grown, builds[1])
	}
	if oldest, newest := find(l, builds[MaxBuilds-1].ID, "")[0], find(l, "last", "")[0]; !oldest.Trimmed || oldest.Misses != 12 || len(newest.FirstMisses) != 1 {
		t.Fatalf("the oldest is %+v, and the newest %+v", oldest, newest)
	}
}

func busyLog() *Log {
	l := newLog()
	for i := range 100 {
		request(l, ci, Claims{Build: fmt.Append(nil, "build", i%2), Target: fmt.Append(nil, "//t:", i, ";")}, func(t *Trace) {
			t.Hit(item(fmt.Sprint("/ac/", i)), time.Second)
			t.Miss(item(fmt.Sprint("/ac/missed", i)), Explanation{Reason: NeverStored})
			t.Upload(item(fmt.Sprint("/cas/", i)), int64(i%37))
			t.StoredInInstance([]byte("main"))
		})
	}
	l.Advance(time.Now(), pagecache.Estimate{})
	return l
}

func saved(t testing.TB, l *Log) []byte {
	var file bytes.Buffer
	testbed.Must(t, l.write(&file))
	return file.Bytes()
}

func TestAllOfItOutlastsARestart(t *testing.T) {
	first, l := busyLog(), newLog()
	testbed.Must(t, l.read(bytes.NewReader(saved(t, first))))
	if !bytes.Equal(saved(t, first), saved(t, l)) {
		t.Fatal("the log came back changed")
	}
	request(l, ci, Claims{Build: []byte("build1")}, func(t *Trace) { t.Hit(item("/ac/new"), 0) })
	builds := find(l, "", "//t:77;")
	if len(builds) != 1 || builds[0].Hits != 51 || !reflect.DeepEqual(builds[0].Results, []Action{{Path: "/ac/77", Target: "//t:77;"}}) {
		t.Fatalf("%+v", builds)
	}
	if b := builds[0]; len(b.FirstMisses) != maxFirstMisses || b.FirstMisses[0].Target != "//t:1;" || len(b.LargestUploads) != maxLargestUploads || b.LargestUploads[0].Size != 36 {
		t.Fatalf("%+v", b)
	}
}

func TestDamageCostsOnlyTheLinesThatItTouches(t *testing.T) {
	file, l := saved(t, busyLog()), newLog()
	clear(file[100:400])
	err := l.read(bytes.NewReader(file))
	if builds := find(l, "", "//t:77;"); err == nil || len(builds) != 1 || builds[0].ID != "build1" || builds[0].Results[0].Path != "/ac/77" {
		t.Fatalf("got %v and %+v", err, builds)
	}
}

func TestTheHistoryIsOfTheLastWeek(t *testing.T) {
	l, now := newLog(), time.Now()
	for hours := 10 * 24; hours >= 0; hours-- {
		request(l, ci, Claims{}, func(t *Trace) { t.Hit(item("/kv/k"), 0) })
		l.Advance(now.Add(-time.Duration(hours)*time.Hour), pagecache.Estimate{})
	}
	if periods := l.History(time.Time{}); len(periods) != 7*24+1 || periods[0].Protocols[0].ActionHits != 1 || periods[0].Protocols[0].Latency(0.5) <= 0 {
		t.Fatalf("%d periods, from %+v", len(periods), periods[0])
	}
}

func FuzzFile(f *testing.F) {
	f.Add(saved(f, busyLog()))
	f.Fuzz(func(t *testing.T, file []byte) {
		l := newLog()
		_ = l.read(bytes.NewReader(file))
		request(l, ci, Claims{Build: []byte("build1"), Target: []byte("//fuzz")}, func(t *Trace) {
			t.Miss(item("/ac/a"), Explanation{Reason: Evicted})
			t.Hit(item("/ac/b"), 0)
			t.Upload(item("/cas/c"), 1)
		})
		l.Advance(time.Now(), pagecache.Estimate{})
		if len(find(l, "build1", "")) == 0 {
			t.Fatal("a new build is not found")
		}
	})
}
