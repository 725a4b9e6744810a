package main

// Each folder under testdata/released was made by a release, and is never changed.
// docs/format.md lists its files, and says how to add the next.

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
	"rackcache/origin/origintest"
)

// A release is one of those folders.
type release struct {
	t      *testing.T
	folder string
	number int
}

func openRelease(t *testing.T, folder string) release {
	number, err := strconv.Atoi(filepath.Base(folder))
	testbed.Must(t, err)
	return release{t, folder, number}
}

// eachRelease runs a test on that release and on all later ones.
func eachRelease(t *testing.T, since int, test func(t *testing.T, r release)) {
	t.Parallel()
	folders, _ := filepath.Glob("testdata/released/*")
	if len(folders) < since {
		t.Fatal("there is no release to open")
	}
	for _, folder := range folders {
		if openRelease(t, folder).number >= since {
			t.Run(filepath.Base(folder), func(t *testing.T) { test(t, openRelease(t, folder)) })
		}
	}
}

func (r release) path(name string) string { return filepath.Join(r.folder, name) }

func readFile(t *testing.T, path string) []byte {
	content, err := os.ReadFile(path)
	testbed.Must(t, err)
	return content
}

func (r release) unpack(name string) []byte {
	content, err := zstd.DecodeTo(nil, readFile(r.t, r.path(name)))
	testbed.Must(r.t, err)
	return content
}

type releaseTokens struct{ Admin, Writer, Replaced, Expired, Leaked string }

func (r release) tokens() (tokens releaseTokens) {
	testbed.Must(r.t, json.Unmarshal(readFile(r.t, r.path("tokens.json")), &tokens))
	return tokens
}

func (r release) guest() string { return strings.TrimSpace(string(readFile(r.t, r.path("token")))) }

func (r release) loginFlags(withLogins bool) []string {
	if !withLogins {
		return nil
	}
	secret := filepath.Join(r.t.TempDir(), "runners")
	testbed.Must(r.t, os.WriteFile(secret, []byte(runnersSecret), 0o600))
	return []string{"--auth-file", r.path("auth"), "--actions-secret-file", secret}
}

type bucketObject struct {
	Path    string
	Headers []string
	Body    []byte
}

// bucket returns one that holds the release's objects, but for those with some words in their paths.
func (r release) bucket(without ...string) *origintest.S3 {
	s3 := origintest.Start(r.t, "cache")
	var objects []bucketObject
	testbed.Must(r.t, json.Unmarshal(r.unpack("bucket.json.zst"), &objects))
	for _, o := range objects {
		if strings.Contains(o.Path, "/changes/purge-") {
			o.Body = movedToNow(o.Body, "until") // A purge is forgotten after 90 days.
		}
		if !slices.ContainsFunc(without, func(words string) bool { return strings.Contains(o.Path, words) }) {
			servertest.NewClient(r.t, "").Put(s3.URL+o.Path, o.Body, o.Headers...).Is(200)
		}
	}
	return s3
}

// movedToNow changes the times of a member in JSON, and leaves its form alone.
func movedToNow(text []byte, member string) []byte {
	return regexp.MustCompile(`"`+member+`":"[^"]+"`).ReplaceAll(text, fmt.Appendf(nil, "%q:%q", member, time.Now().UTC().Format(time.RFC3339Nano)))
}

// A sampleStore is the devices and the state directory of a box. Without devices, the box has only its bucket.
type sampleStore struct {
	release
	s3      *origintest.S3
	devices []string
	state   string
}

var setImages = []string{"set-0.zst", "set-1.zst"}

// store returns copies of some devices, and of the state directory.
func (r release) store(s3 *origintest.S3, images ...string) sampleStore {
	s := sampleStore{release: r, s3: s3, state: r.t.TempDir()}
	for _, image := range images {
		device := filepath.Join(r.t.TempDir(), "store")
		testbed.Must(r.t, os.WriteFile(device, r.unpack(image), 0o600))
		s.devices = append(s.devices, device)
	}
	kept, _ := filepath.Glob(r.path("state/*"))
	for _, file := range kept {
		content := movedToNow(readFile(r.t, file), "start") // The history is of one week.
		testbed.Must(r.t, os.WriteFile(filepath.Join(s.state, filepath.Base(file)), content, 0o600))
	}
	return s
}

// serve leaves the endpoint out of the bucket's address, so that the device knows it for the same bucket.
func (s sampleStore) serve(arguments ...string) box {
	return s.serveAlone(append(arguments, "--origin", "s3://cache/p")...)
}

// serveReading also waits until the box knows the bucket's purges, before which it reads no value there.
func (s sampleStore) serveReading(arguments ...string) box {
	b, probe := s.serve(arguments...), "/kv/planted"
	var headers []string
	if s.s3.Put("cache", "p"+probe, nil); slices.Contains(arguments, "--auth-file") {
		s.s3.Put("cache", "p/namespaces/guests"+probe, nil)
		headers = append(headers, bearer(s.guest()))
	}
	testbed.Eventually(s.t, "it reads values from the bucket", func() bool { return b.Get(probe, headers...).Status == 200 })
	return b
}

func (s sampleStore) serveAlone(arguments ...string) box {
	return awaitReady(launch(s.t, command(append(origintest.Variables(s.s3.URL), "STATE_DIRECTORY="+s.state),
		slices.Concat(arguments, onDisks(s.devices...), []string{"--listen", "127.0.0.1:0", "--memory", "64MiB"})...)))
}

func (s sampleStore) hasEverySample(serve func(...string) box) {
	for _, withLogins := range []bool{true, false} {
		b := serve(s.loginFlags(withLogins)...)
		for _, sample := range storedSamples {
			if sample.since <= s.number && sample.withLogins == withLogins && (len(s.devices) > 0 || !sample.onlyOnDevice) {
				s.t.Log(sample.name)
				sample.check(s.t, b, s.release)
			}
		}
		b.stop()
	}
}

type recordCounts struct{ Records, Objects int }

// countRecords also verifies every record.
func countRecords(t *testing.T, devices []string) (counts []recordCounts) {
	counts = make([]recordCounts, len(devices))
	for i, device := range devices {
		testbed.Must(t, json.Unmarshal([]byte(succeeds(t, "check", "--json", device)), &counts[i]))
	}
	return counts
}

func TestWhatReleasesStoredOpensWhole(t *testing.T) {
	eachRelease(t, 1, func(t *testing.T, r release) {
		single := r.store(origintest.Start(t, "cache"), "store.zst")
		succeeds(t, "check", single.devices[0])
		single.hasEverySample(single.serve)
		if late, _ := single.s3.Get("cache", "p/kv/pending"); string(late) != "late" {
			t.Error("the backlog was not taken up")
		}

		bucket := r.store(r.bucket())
		bucket.hasEverySample(bucket.serveReading)
	})
}

func TestEveryRecordOfAReleaseIsFound(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		var want []recordCounts
		testbed.Must(t, json.Unmarshal(readFile(t, r.path("counts.json")), &want))
		if got := countRecords(t, r.store(nil, append([]string{"store.zst"}, setImages...)...).devices); !slices.Equal(got, want) {
			t.Fatalf("got %+v, want %+v", got, want)
		}
	})
}

const retainedValues, leftOutValues = 100, 12

// patterned returns a value that is one record, and takes little room in a packed image.
func patterned(kind string, number int) []byte {
	return bytes.Repeat(fmt.Appendf(nil, "%-12s%4d", kind, number), 3750)
}

// hasRetainedValues reads the pages that reclaim has left in place, two of whose records are dead.
func hasRetainedValues(b box) {
	b.Get("/kv/retained-0").Holds(200, []byte("replaced"))
	b.Get("/kv/retained-1").Is(404)
	for i := 2; i < retainedValues; i++ {
		b.Get(fmt.Sprint("/kv/retained-", i)).Holds(200, patterned("retained", i))
	}
}

func TestASetOfAReleaseOpensWhole(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		set := r.store(origintest.Start(t, "cache"), setImages...)
		set.hasEverySample(set.serveAlone)
		hasRetainedValues(set.serveAlone())
	})
}

// Only the copy of the roster in the state directory can tell that this device is out of date.
func TestADeviceThatAReleaseLeftOutIsEmptied(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		hits := func(s sampleStore) (count int) {
			b := s.serveAlone()
			for i := range leftOutValues {
				if reply := b.Get(fmt.Sprint("/kv/left-out-", i)); reply.Status != 404 {
					reply.Holds(200, patterned("left out", i))
					count++
				}
			}
			return count
		}
		s3 := origintest.Start(t, "cache")
		informed, uninformed := r.store(s3, "left-out.zst"), r.store(s3, "left-out.zst")
		uninformed.state = t.TempDir()
		if with, without := hits(informed), hits(uninformed); with != 0 || without == 0 {
			t.Fatalf("it has %d values with the state directory, and %d without", with, without)
		}
	})
}

// The set stopped before the other box changed these keys. Uses check nothing here, so only the journal can tell it.
func TestTheJournalOfAReleaseIsFollowed(t *testing.T) {
	eachRelease(t, 2, func(_ *testing.T, r release) {
		set := r.store(r.bucket(), setImages...)
		b := set.serveAlone()
		b.Get("/kv/outdated").Holds(200, []byte("old"))
		b.Get("/kv/withdrawn").Holds(200, []byte("old"))
		b.stop()
		b = set.serve("--origin-refresh", "0")
		b.comesTo("/kv/outdated", []byte("new"))
		b.comesTo("/kv/withdrawn", nil)
	})
}

// Without the journal, only tombstones and the times in labels can rank the set's backlog.
func TestTheBacklogOfAReleaseKeepsItsOrder(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		set := r.store(r.bucket("/changes/"), setImages...)
		b := set.serveReading()
		b.Get("/kv/stale").Is(404)
		b.awaitBuckets()
		testbed.Eventually(t, "the value that the stale set names is removed", func() bool { return !slices.Contains(set.s3.Keys("cache"), "p/kv/stale") })
		b = r.store(set.s3).serve()
		b.comesTo("/kv/outranked-by-write", []byte("later"))
		b.Get("/kv/outranked-by-delete").Is(404)
		hasRetainedValues(b)
	})
}

func TestAPurgeOfAReleaseHolds(t *testing.T) {
	eachRelease(t, 2, func(_ *testing.T, r release) {
		read := func(s sampleStore) servertest.Reply {
			return s.serveReading().Get("/kv/poisoned")
		}
		read(r.store(r.bucket("/changes/"))).Holds(200, []byte("poison"))
		read(r.store(r.bucket())).Is(404)                         // The journal has the purge.
		read(r.store(r.bucket("/changes/"), "store.zst")).Is(404) // So has the device.
	})
}

// serveBeforeUpstream starts a box that reads from a bucket of bazel-remote's, which has two results.
func (s sampleStore) serveBeforeUpstream() box {
	for number := range 2 {
		site{s.s3, s.t}.putAsBazelRemote("ac", actionPath(number), nil)
	}
	return s.serveAlone(append(s.loginFlags(true), "--origin", "s3://copy/old?layout=bazel-remote")...)
}

func TestWhatAReleasePurgedIsNotReadFromItsUpstream(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		s3, admin := origintest.Start(t, "copy"), bearer(r.tokens().Admin)
		hits := func(b box, number int) {
			testbed.Eventually(t, "the upstream is read", func() bool { return b.Get(actionPath(number), admin).Status == 200 })
		}
		hits(r.store(s3).serveBeforeUpstream(), 0)
		b := r.store(s3, "upstream.zst").serveBeforeUpstream()
		hits(b, 1)
		b.Get(actionPath(0), admin).Is(404)
	})
}

func TestTheBuildsAndHistoryOfAReleaseAreKept(t *testing.T) {
	eachRelease(t, 2, func(t *testing.T, r release) {
		b, admin := r.store(origintest.Start(t, "cache"), "store.zst").serveAlone(r.loginFlags(true)...), r.tokens().Admin
		got := ask[[]build](b, admin, "builds", "sample-build")
		if len(got) != 1 || got[0].Login != "ci" || got[0].Hits != 1 || got[0].Misses != 1 || got[0].Work != 7.5 ||
			len(got[0].Results) != 1 || got[0].Results[0].Target != "//sample" || got[0].FirstMisses[0].Target != "//missed" || len(got[0].LargestUploads) == 0 {
			t.Fatalf("%+v", got)
		}
		rows := ask[[]usage](b, admin, "usage")
		if !slices.ContainsFunc(rows, func(u usage) bool {
			return u.Login == "ci" && u.Tool == "bazel" && u.StoredBytes > 0 && u.SentBytes > 0
		}) ||
			!slices.ContainsFunc(rows, func(u usage) bool { return u.Namespace == "guests" && u.Login == "guest" && u.StoredBytes > 0 }) {
			t.Errorf("%+v", rows)
		}
		b.Get("/status/history", bearer(admin)).Is(200, `"action_hits":1,"action_misses":1`)
		says(t, b.run(admin, "entry", someAction), `"a/b"`) // The file has the names of instances too.
	})
}
