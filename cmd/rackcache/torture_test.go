package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/klauspost/compress/zstd"
	"golang.org/x/sys/unix"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

// An item is an upload that was tried.
type item struct {
	protocol
	seed, size int
	mustBeKept bool
}

func (i item) content() []byte { return testbed.Content(i.seed, i.size) }

// load uploads and reads back on every protocol, until the server or ctx ends.
func load(ctx context.Context, t *testing.T, l link, random *rand.Rand) (tried []item) {
	var clients sync.WaitGroup
	var mu sync.Mutex
	for _, p := range everyProtocol {
		random := rand.New(rand.NewPCG(random.Uint64(), 0))
		clients.Go(func() {
			for err := error(nil); err == nil && ctx.Err() == nil; {
				i := item{protocol: p, seed: random.Int(), size: 16 + random.IntN(1<<(8+random.IntN(14)))}
				if err = p.put(l, i.content()); err == nil {
					i.mustBeKept = true
					var got []byte
					if got, err = p.get(l, i.content()); errors.Is(err, errMiss) || err == nil && !bytes.Equal(got, i.content()) {
						t.Errorf("%s: what was just stored reads as %d bytes: %v", p.name, len(got), err)
					}
				}
				mu.Lock()
				tried = append(tried, i)
				mu.Unlock()
			}
		})
	}
	clients.Wait()
	return tried
}

func TestTortureKills(t *testing.T) {
	for _, mode := range []string{"always", "100ms"} {
		random, rounds := rand.New(rand.NewPCG(testbed.Seed(t), 0)), testbed.Effort(4, 100)
		loop, _ := testbed.Loop(t, testbed.GiB, 4096)
		s3, object := origintest.New(t, "videos"), testbed.Content(1, 17*testbed.MiB)
		s3.Put("videos", "v", object)
		var earlier, latest []item
		acknowledged, lost := 0, 0
		for round := range rounds + 1 {
			b := awaitReady(launch(t, command(origintest.Variables(s3.URL), "--listen", "127.0.0.1:0", "--memory", "64MiB", "--disk-path", loop, "--sync", mode)))
			l := b.link()
			var survivors []item
			for n, i := range append(earlier, latest...) {
				got, err := i.get(l, i.content())
				if err == nil && bytes.Equal(got, i.content()) {
					if i.mustBeKept = true; n >= len(earlier) {
						survivors = append(survivors, i)
					}
				} else if lost++; i.mustBeKept || !errors.Is(err, errMiss) {
					t.Fatalf("--sync %s, round %d, %s: %d bytes read as %d: %v", mode, round, i.name, i.size, len(got), err)
				}
			}
			page := fmt.Sprintf("/fetch/kind%d/v", round/2)
			if round%2 == 1 {
				b.Get(page, "C0-Bucket: videos", "Range: bytes=0-99999999").Holds(206, object)
			}
			if round == rounds {
				b.stop()
				break
			}

			// Now and then the kill comes well after the interval, when nothing may be lost.
			patient, loading := round%10 == 3, time.Duration(50+random.IntN(250))*time.Millisecond
			ctx, cancel := context.WithTimeout(t.Context(), loading+50*time.Millisecond)
			if !patient {
				time.AfterFunc(loading, b.kill)
			}
			go func() { _, _ = l.do("GET", page, nil, "C0-Bucket", "videos", "Range", "bytes=0-99999999") }()
			earlier, latest = survivors, load(ctx, t, l, random)
			if cancel(); patient {
				time.Sleep(2 * time.Second)
			}
			b.kill()
			for n := range latest {
				if latest[n].mustBeKept {
					acknowledged++
				}
				latest[n].mustBeKept = latest[n].mustBeKept && (patient || mode == "always")
			}
		}
		says(t, succeeds(t, "check", loop), "0 found")
		t.Logf("--sync %s: %d kills; %d uploads acknowledged; %d that were under way or recent became misses", mode, rounds, acknowledged, lost)
	}
}

func (b box) metric(name string) int {
	b.t.Helper()
	found := regexp.MustCompile(`(?m)^` + name + ` (\S+)`).FindSubmatch(b.Get("/metrics").Is(200).Body)
	value, err := strconv.ParseFloat(string(found[1]), 64)
	testbed.Must(b.t, err)
	return int(value)
}

func (b box) servesEveryProtocol(l link, seed int) {
	b.t.Helper()
	for i, p := range everyProtocol {
		content := testbed.Content(seed+i, 2*testbed.MiB)
		testbed.Must(b.t, p.put(l, content))
		if got, err := p.get(l, content); !bytes.Equal(got, content) {
			b.t.Fatalf("%s: got %d bytes: %v", p.name, len(got), err)
		}
	}
}

// stalls returns the starts of requests that make the server wait, on each protocol.
func stalls(t *testing.T, l link, large []byte) (requests []string) {
	put := func(method, path, headers string, body []byte) {
		requests = append(requests, fmt.Sprintf("%s %s HTTP/1.1\r\nHost: h\r\nContent-Length: 9000000\r\n%s\r\n%s", method, path, headers, body[:40_000]))
	}
	for _, p := range protocols[:5] {
		testbed.Must(t, p.put(l, large))
	}
	reserved, reserveError := l.reserve("stalled-" + nameOf(large))
	signed, err := l.locate(large)
	testbed.Must(t, errors.Join(reserveError, err))
	put("PUT", cas([]byte("never")), "", large)
	put("PUT", "/kv/stalled", "", large)
	put("PUT", "/artifacts/key", "", artifactBody(large[1:]))
	put("POST", "/hybrid_thrift", "", append([]byte{0, 0x80, 0, 0}, large...))
	put("PATCH", reserved, "Content-Range: bytes 0-8999999/*\r\n", large)
	for _, path := range []string{cas(large), "/artifacts/key/" + nameOf(large), strings.TrimPrefix(signed, l.url), "/fetch/videos/v"} {
		requests = append(requests, "GET "+path+" HTTP/1.1\r\nHost: h\r\nRange: bytes=0-99999999\r\n\r\n")
	}
	return append(requests, "", "GET /heal", "GET /healthz HTTP/1.1\r\nHost: h\r\n\r\n")
}

// stallStreams leaves uploads, downloads and batches waiting on one connection.
func stallStreams(t *testing.T, conn *grpc.ClientConn, large, batched []byte) {
	// The uploads are compressed, as a plain one would be kept for its client to resume.
	streams, fresh := bytestream.NewByteStreamClient(conn), large[1:100_000]
	name := fmt.Sprintf("uploads/u/compressed-blobs/zstd/%s/%d", nameOf(fresh), len(fresh))
	for range 10 {
		_, err := streams.Read(t.Context(), &bytestream.ReadRequest{ResourceName: blobName(large)})
		upload, uploadError := streams.Write(t.Context())
		batch, batchError := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true}, repb.ContentAddressableStorage_BatchReadBlobs_FullMethodName)
		testbed.Must(t, errors.Join(err, uploadError, batchError))
		testbed.Must(t, upload.Send(&bytestream.WriteRequest{ResourceName: name, Data: zstd.EncodeTo(nil, fresh)[:40_000]}))
		testbed.Must(t, batch.SendMsg(&repb.BatchReadBlobsRequest{Digests: []*repb.Digest{{Hash: nameOf(batched), SizeBytes: int64(len(batched))}}}))
	}
}

const smallMemory, allowance = 64 * testbed.MiB, 256 * testbed.MiB

// serveCapped starts the smallest box, which the kernel kills if it breaks promise 6.
func serveCapped(t *testing.T, variables []string, arguments ...string) box {
	const kernelsShare = 32 * testbed.MiB // A cgroup also counts what the kernel keeps for each socket.
	arguments = slices.Concat(arguments, newDisk(t, "2GiB"), []string{"--listen", "127.0.0.1:0", "--memory", fmt.Sprint(smallMemory)})
	b := awaitReady(launch(t, command(variables, arguments...)))
	if uncap, err := testbed.CapMemory(b.cmd.Process.Pid, smallMemory+allowance+kernelsShare); err != nil {
		t.Log("there is no hard cap, only the peak RSS to go by:", err)
	} else {
		t.Cleanup(func() {
			b.kill()
			testbed.Must(t, uncap())
		})
	}
	return b
}

func (b box) peakRSS() int {
	b.t.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", b.cmd.Process.Pid))
	testbed.Must(b.t, err)
	kibibytes, _ := strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
	return kibibytes * testbed.KiB
}

func (b box) keptPromise6() {
	b.t.Helper()
	peak, bound := b.peakRSS(), smallMemory+allowance+b.metric("rackcache_store_index_bytes")
	if b.t.Logf("the peak RSS is %d MiB, of %d", peak>>20, bound>>20); peak > bound {
		b.t.Error("promise 6 is broken")
	}
}

func TestTortureOverload(t *testing.T) {
	connections, s3 := testbed.Effort(500, 5000), origintest.New(t, "videos")
	large, batched := testbed.Content(1, 24*testbed.MiB), testbed.Content(2, 3*testbed.MiB)
	s3.Put("videos", "v", large)
	b := serveCapped(t, origintest.Variables(s3.URL))
	l := b.link()
	b.Put(cas(batched), batched).Is(200)
	requests, idleGoroutines := stalls(t, l, large), b.metric("go_goroutines")

	var vanish []func() error
	for i := range connections {
		if i%100 == 99 {
			conn := dialGRPC(t, b.Address, insecure.NewCredentials())
			stallStreams(t, conn, large, batched)
			vanish = append(vanish, conn.Close)
			continue
		}
		conn, err := (&net.Dialer{Control: smallWindow}).Dial("tcp", b.Address)
		testbed.Must(t, err)
		_, _ = conn.Write([]byte(requests[i%len(requests)])) // It may have been shed already.
		vanish = append(vanish, conn.Close)
	}
	b.HTTP.CloseIdleConnections() // They have been silent longest, and may have been shed.
	b.servesEveryProtocol(b.link(), 100)
	b.keptPromise6()

	for _, drop := range vanish {
		testbed.Must(t, drop())
	}
	var goroutines, references int
	defer func() {
		t.Logf("then there are %d references into the store, and %d goroutines after %d", references, goroutines, idleGoroutines)
	}()
	testbed.Eventually(t, "the server is idle again", func() bool {
		goroutines, references = b.metric("go_goroutines"), b.metric("rackcache_store_loans")
		return goroutines < idleGoroutines+40 && references == 0 && b.metric("rackcache_budget_used_bytes") < testbed.MiB
	})
	b.servesEveryProtocol(b.link(), 200)
}

func TestRunningOutOfDescriptors(t *testing.T) {
	b := serve(t)
	l := b.link()
	b.servesEveryProtocol(l, 0)
	testbed.Must(t, unix.Prlimit(b.cmd.Process.Pid, unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: 64, Max: 64}, nil))
	var idle []*net.TCPConn
	for range 100 {
		idle = append(idle, b.Dial())
	}
	b.awaitLog("connections cannot be accepted")
	b.servesEveryProtocol(l, 100)
	for _, conn := range idle {
		testbed.Must(t, conn.Close())
	}
	b.HTTP.CloseIdleConnections()
	b.servesEveryProtocol(b.link(), 200)
}

// It takes longer than the time that a transfer may stall for.
func TestTortureSlowTransfers(t *testing.T) {
	if testbed.Effort(0, 1) == 0 {
		t.Skip("make torture runs this")
	}
	const steps, stepBytes = 150, 64 * testbed.KiB
	b, content := serve(t, newDisk(t, "256MiB")...), testbed.Content(1, steps*stepBytes)
	b.Put("/kv/stored", content).Is(201)
	up, stalled := b.Dial(), b.Dial()
	down, err := (&net.Dialer{Control: smallWindow}).Dial("tcp", b.Address)
	testbed.Must(t, errors.Join(err, up.SetDeadline(time.Time{}), stalled.SetDeadline(time.Time{})))
	defer down.Close()
	for _, conn := range []net.Conn{up, stalled} {
		fmt.Fprintf(conn, "PUT /kv/slow HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", len(content), content[:stepBytes])
	}
	fmt.Fprint(down, "GET /kv/stored HTTP/1.1\r\nHost: h\r\nConnection: close\r\n\r\n")
	var downloaded bytes.Buffer
	for step := 1; step < steps; step++ {
		time.Sleep(time.Second)
		_, writeError := up.Write(content[step*stepBytes:][:stepBytes])
		_, readError := io.CopyN(&downloaded, down, stepBytes/4)
		testbed.Must(t, errors.Join(writeError, readError))
	}
	if _, err = downloaded.ReadFrom(down); !bytes.HasSuffix(downloaded.Bytes(), content) {
		t.Fatalf("%d bytes came down: %v", downloaded.Len(), err)
	}
	for conn, want := range map[net.Conn]string{up: "HTTP/1.1 201", stalled: "HTTP/1.1 400"} {
		status := make([]byte, len(want))
		_, _ = io.ReadFull(conn, status)
		says(t, string(status), want)
	}
	b.Get("/kv/slow").Holds(200, content)
}

// smallWindow keeps a reader that stalls from being sent megabytes first.
func smallWindow(_, _ string, socket syscall.RawConn) error {
	return socket.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUF, 64*testbed.KiB) })
}
