//go:build soak

package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// killGrace is how long before a kill an upload may have been acknowledged and still be lost. It is
// ten times the --sync interval, because a loop device on a busy machine can take that long to flush.
const killGrace = time.Second

// A stage is one process of the box, and its clients.
type stage struct {
	*soak
	stagePlan
	t       *testing.T
	box     box
	monitor link
	began   time.Time
	// storedBefore is what earlier processes stored. unscraped is what clients have sent since the last sample.
	storedBefore int64
	unscraped    atomic.Int64

	// signalled is set before the process is told to end. Until then, no request may fail.
	signalled atomic.Bool
	load      context.Context
	endLoad   func()
	clients   sync.WaitGroup
	visitor   string

	mu    sync.Mutex // guards links
	links []link
}

func (s *soak) runStage(t *testing.T, plan stagePlan, last bool) {
	s.bucket.expireUploads()
	st := s.startStage(t, plan)
	defer st.finish()
	if s.idle == nil {
		s.idle = st.mustScrape()
	}
	st.storeProbed()
	stalled := st.newStalledClients()
	defer stalled.leave()
	st.startClients()

	// Each chore comes at the same points of every half lap, so that those can be compared.
	const choresPerLap = 20
	chore, progressed := -1, time.Now()
	for ; st.lap() < plan.endLap && !t.Failed(); time.Sleep(20 * time.Millisecond) {
		_, inHalfLap := math.Modf(2 * st.lap())
		st.bucket.down.Store(inHalfLap > 0.40 && inHalfLap < 0.44)
		if due := int(st.lap() * choresPerLap); due > chore {
			chore, progressed = due, time.Now()
			if stalled.replaceOldest(); chore%2 == 0 {
				st.reload()
			}
		}
		if st.box.exited() || time.Since(progressed) > time.Minute+st.lapTime/choresPerLap {
			t.Fatalf("the box has ended, or takes no more uploads: %v", st.box.outcome)
		}
	}
	st.bucket.down.Store(false)
	if t.Failed() {
		return
	}
	stalled.neverAppeared()
	st.keptInUse()
	if last {
		st.storesAnySize()
	}

	if plan.ending == stopWhenIdle {
		stalled.leave()
		st.drain(s.idle)
	}
	st.keptBoundedMemory()
	st.signalled.Store(true)
	if plan.ending == killUnderLoad {
		st.kill()
		return
	}
	st.box.signal(syscall.SIGTERM)
	time.AfterFunc(time.Second, st.endLoad) // A stop waits for long transfers.
	st.box.awaitSuccess()
	st.counts.stops.Add(1)
}

func (s *soak) certificatePath() string { return filepath.Join(s.stateDirectory, "server.pem") }

func (s *soak) startStage(t *testing.T, plan stagePlan) *stage {
	arguments := append(onDisks(s.devices...), "--listen", "127.0.0.1:0", "--fetch-listen", "127.0.0.1:0", "--memory", fmt.Sprint(s.memoryBytes),
		"--auth-file", s.logins.path, "--asset-allow", "127.0.0.1", "--origin", s.bucket.Address("cache").String())
	if plan.tls {
		writeCertificate(t, s.certificatePath())
		arguments = append(arguments, "--tls-cert", s.certificatePath(), "--tls-key", s.certificatePath())
	}
	if plan.syncAlways {
		arguments = append(arguments, "--sync", "always")
	}
	st := &stage{soak: s, stagePlan: plan, t: t, storedBefore: s.stored.Load()}
	st.box = awaitReady(launch(t, command(append(origintest.Variables(s.bucket.URL), "STATE_DIRECTORY="+s.stateDirectory), arguments...)))
	st.load, st.endLoad = context.WithCancel(t.Context())
	st.monitor, st.began = st.dial(st.box.Address).as(s.logins.admin), time.Now()
	return st
}

// finish also runs after a failure, when the process may still be there.
func (st *stage) finish() {
	st.signalled.Store(true)
	st.endLoad()
	st.box.kill()
	st.clients.Wait()
	st.counts.bucketFaults.Store(st.bucket.faults())
	st.stored.Add(st.unscraped.Load()) // Promise 5 must not be held to less than was really uploaded.

	log, messages := st.box.log.String(), map[string]int{}
	for _, message := range regexp.MustCompile(`level=(WARN|ERROR) msg="[^"]*"`).FindAllString(log, -1) {
		messages[message]++
	}
	for _, message := range slices.Sorted(maps.Keys(messages)) {
		st.t.Logf("%d times: %s", messages[message], message)
	}
	if st.t.Failed() {
		st.t.Logf("the end of the log:\n%s", log[max(len(log)-8000, 0):])
	}
}

// dial returns a writer with connections of its own, to the box or a relay.
func (st *stage) dial(address string, options ...grpc.DialOption) link {
	transport, scheme, security := &http.Transport{DisableCompression: true}, "http://", insecure.NewCredentials()
	if st.tls {
		transport.TLSClientConfig, scheme, security = trustAnyone(), "https://", credentials.NewTLS(trustAnyone())
	}
	l := link{scheme + address, &http.Client{Transport: transport}, dialGRPC(st.t, address, security, options...), st.logins.writer}
	st.mu.Lock()
	defer st.mu.Unlock()
	st.links = append(st.links, l)
	return l
}

// trustAnyone suits a box on loopback whose certificate changes with each reload.
func trustAnyone() *tls.Config { return &tls.Config{InsecureSkipVerify: true} }

// repeat starts a client, which takes steps until the load ends.
func (st *stage) repeat(pause time.Duration, step func()) {
	st.clients.Go(func() {
		for st.load.Err() == nil && !st.t.Failed() {
			step()
			st.pause(pause)
		}
	})
}

func (st *stage) pause(length time.Duration) {
	select {
	case <-time.After(length):
	case <-st.load.Done():
	}
}

// succeeded fails the test on an error, unless the process is ending.
func (st *stage) succeeded(what string, err error) bool {
	if err != nil && !st.signalled.Load() {
		st.t.Errorf("lap %.2f: %s: %v", st.lap(), what, err)
	}
	return err == nil
}

// verify is given every body that a client has read to its end.
func (st *stage) verify(what string, got, want []byte) {
	if st.counts.verifiedBytes.Add(int64(len(got))); !bytes.Equal(got, want) {
		same := 0
		for same < min(len(got), len(want)) && got[same] == want[same] {
			same++
		}
		st.t.Errorf("promise 1 is broken at lap %.2f: %s: got %d bytes for %d, which differ from byte %d", st.lap(), what, len(got), len(want), same)
	}
}

func (st *stage) startClients() {
	st.repeat(200*time.Millisecond, st.sample)
	st.repeat(200*time.Millisecond, func() { st.bucket.lifecycle.ShrinkTo(st.capacity / 16) })
	for _, u := range st.uploaders {
		l := st.dial(st.box.Address)
		if u.confined {
			l = l.as(st.logins.confined)
		}
		st.repeat(0, func() { u.step(st, l) })
	}
	for _, e := range st.editors {
		l := st.dial(st.box.Address)
		st.repeat(40*time.Millisecond, func() { e.step(st, l) })
	}
	st.startProbe()
	st.startSlowClients()
	st.startBucketReaders()
	st.startDownloader()
}

// isAhead reports whether uploads should wait, so that every lap has the same load.
func (st *stage) isAhead() bool {
	due := float64(st.capacity) * float64(time.Since(st.began)) / float64(st.lapTime)
	return float64(st.stored.Load()+st.unscraped.Load()-st.storedBefore) > due
}

// A scrape has the sum of each metric over its labels.
type scrape map[string]float64

func (st *stage) scrape() (scrape, error) {
	page, err := st.monitor.do("GET", "/metrics", nil)
	if err != nil {
		return nil, err
	}
	found := scrape{}
	for line := range strings.Lines(string(page)) {
		if line[0] != '#' {
			value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' '):]), 64)
			found[line[:strings.IndexAny(line, "{ ")]] += value
		}
	}
	for _, name := range append([]string{uploadedMetric, rssMetric, goroutinesMetric, descriptorsMetric, loansMetric, budgetMetric, earlyEvictionsMetric}, faultMetrics...) {
		if _, there := found[name]; !there {
			return nil, errors.New("there is no metric " + name)
		}
	}
	return found, nil
}

func (st *stage) mustScrape() scrape {
	found, err := st.scrape()
	testbed.Must(st.t, err)
	return found
}

const (
	uploadedMetric       = "rackcache_store_uploaded_bytes_total"
	rssMetric            = "process_resident_memory_bytes"
	goroutinesMetric     = "go_goroutines"
	descriptorsMetric    = "process_open_fds"
	loansMetric          = "rackcache_store_loans"
	budgetMetric         = "rackcache_budget_used_bytes"
	earlyEvictionsMetric = "rackcache_store_early_evictions_total"
)

// faultMetrics stay at zero on sound devices.
var faultMetrics = []string{
	"rackcache_store_damaged_records_total", "rackcache_store_dropped_at_start", "rackcache_store_omitted_devices",
	"rackcache_disk_io_errors_total", "rackcache_reload_failed",
}

func (st *stage) sample() {
	sent := st.unscraped.Load()
	found, err := st.scrape()
	if !st.succeeded("the metrics", err) {
		return
	}
	st.stored.Store(st.storedBefore + int64(found[uploadedMetric]))
	st.unscraped.Add(-sent)
	if line := st.record.addSample(sample{
		lap: st.lap(), at: time.Now(), tls: st.tls, rssMiB: found[rssMetric] / testbed.MiB,
		goroutines: found[goroutinesMetric], descriptors: found[descriptorsMetric], backlog: found["rackcache_bucket_backlog"],
	}); line != "" {
		st.t.Log("\n" + line)
	}
	for _, name := range faultMetrics {
		if found[name] != 0 {
			st.t.Errorf("lap %.2f: %s is %v", st.lap(), name, found[name])
		}
	}
}

// reload replaces a token and the certificate, and checks that both changes are in force.
func (st *stage) reload() {
	const name = "visitor"
	old := st.visitor
	if st.counts.reloads.Add(1) > 1 {
		succeeds(st.t, "token", "revoke", name, "--auth-file", st.logins.path)
	}
	st.visitor = strings.TrimSpace(succeeds(st.t, "token", "add", name, "--role=read", "--auth-file", st.logins.path))
	certificate := writeCertificate(st.t, st.certificatePath())
	st.box.reload()

	testbed.Must(st.t, failure(st.monitor.as(st.visitor).do("GET", "/status", nil)))
	if err := failure(st.monitor.as(old).do("GET", "/status", nil)); !errors.Is(err, errUnknown) {
		st.t.Fatalf("a revoked token, or none, gets %v", err)
	}
	if st.tls {
		conn, err := tls.Dial("tcp", st.box.Address, trustAnyone())
		testbed.Must(st.t, err)
		defer conn.Close()
		if !conn.ConnectionState().PeerCertificates[0].Equal(certificate.Leaf) {
			st.t.Fatal("the old certificate is still served")
		}
	}
}

// connect opens a bare connection with a small window.
func (st *stage) connect() net.Conn {
	conn, err := (&net.Dialer{Control: smallWindow}).Dial("tcp", st.box.Address)
	testbed.Must(st.t, err)
	if st.tls {
		return tls.Client(conn, trustAnyone())
	}
	return conn
}

// keptInUse holds the box to its own account of promise 5, which covers the objects that no client looked for.
func (st *stage) keptInUse() {
	found := st.mustScrape()
	if found[earlyEvictionsMetric] != 0 {
		st.t.Errorf("promise 5 is broken: %v records were evicted early", found[earlyEvictionsMetric])
	}
	st.counts.compressedBytes.Add(int64(found["rackcache_store_compressed_bytes_total"]))
	st.counts.evictions.Add(int64(found["rackcache_store_evictions_total"]))
	st.counts.bucketUploads.Add(int64(found["rackcache_bucket_uploads_total"]))
}

func (st *stage) keptBoundedMemory() {
	const perFurtherDevice = 64 * testbed.MiB
	found := st.mustScrape()
	peak, bound := st.box.peakRSS(), int(st.memoryBytes)+allowance+perFurtherDevice+int(found["rackcache_store_index_bytes"])
	st.t.Logf("TLS %v, --sync always %v, to be %s; the box used %.2f cores, and its peak RSS is %d MiB, of %d", st.tls, st.syncAlways, st.ending,
		found["process_cpu_seconds_total"]/time.Since(st.began).Seconds(), peak>>20, bound>>20)
	if peak > bound {
		st.t.Error("promise 6 is broken")
	}
}

// drain has the clients leave, and waits until the box holds no more than the first process did before any came.
// That finds a leak which is too slow to stand out under load.
func (st *stage) drain(before scrape) {
	// Pools keep a few goroutines, pipes and connections for later use.
	const spareGoroutines, spareDescriptors = 40, 40
	st.endLoad()
	st.clients.Wait()
	for _, l := range st.links {
		l.http.CloseIdleConnections()
		_ = l.rpc.Close() // It may be closed already.
	}
	st.bucket.calm.Store(true)
	defer st.bucket.calm.Store(false)

	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(500 * time.Millisecond) {
		now := st.mustScrape()
		held := fmt.Sprintf("%v goroutines after %v, %v descriptors after %v, %v references into the store, %.0f bytes of the budget, and a backlog of %v",
			now[goroutinesMetric], before[goroutinesMetric], now[descriptorsMetric], before[descriptorsMetric], now[loansMetric], now[budgetMetric], now["rackcache_bucket_backlog"])
		if now[goroutinesMetric] <= before[goroutinesMetric]+spareGoroutines && now[descriptorsMetric] <= before[descriptorsMetric]+spareDescriptors &&
			now[loansMetric] == 0 && now[budgetMetric] < testbed.MiB && now["rackcache_bucket_backlog"] == 0 {
			st.t.Log("without clients it has", held)
			return
		} else if time.Now().After(deadline) {
			stacks, _ := st.monitor.do("GET", "/debug/pprof/goroutine?debug=1", nil)
			st.t.Fatalf("without clients it still has %s\n%s", held, stacks)
		}
		if now["rackcache_bucket_backlog"] == 0 {
			st.bucket.CutConnections() // The box would keep them for its next requests.
		}
	}
}

// kill tells the clients' models what the box may have forgotten.
func (st *stage) kill() {
	durableUntil := time.Now().Add(-killGrace)
	st.box.kill()
	st.endLoad()
	st.clients.Wait()
	if st.syncAlways {
		durableUntil = time.Now()
	}
	for _, u := range st.uploaders {
		u.crashed(durableUntil)
	}
	for _, e := range st.editors {
		e.crashed(durableUntil)
	}
	st.counts.kills.Add(1)
}
