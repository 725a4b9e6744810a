package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"rackcache/blockdev/testbed"
)

// A mix is clients that keep a box waiting for as long as their test lasts.
type mix struct {
	box
	ctx     context.Context
	clients sync.WaitGroup
	seed    atomic.Int64
}

func newMix(t *testing.T) *mix {
	m := &mix{box: serveCapped(t, nil), ctx: t.Context()}
	t.Cleanup(func() {
		m.kill()
		m.clients.Wait()
	})
	return m
}

func (m *mix) fresh(size int) []byte { return testbed.Content(int(m.seed.Add(1)), size) }

func (m *mix) stored(size int) []byte {
	content := m.fresh(size)
	m.Put(cas(content), content).Is(200)
	return content
}

// pausedLink returns a client that takes no more of a reply than it has been asked to
// read. By default, grpc-go would let its windows grow to take them all.
func (m *mix) pausedLink() link {
	return link{rpc: dialGRPC(m.t, m.Address, insecure.NewCredentials(), grpc.WithStaticStreamWindowSize(64*testbed.KiB))}
}

// openReads asks for a blob many times on one connection, and reads none of it yet.
func (m *mix) openReads(l link, name string, count int) (streams []bytestream.ByteStream_ReadClient) {
	for range count {
		stream, err := bytestream.NewByteStreamClient(l.rpc).Read(m.ctx, &bytestream.ReadRequest{ResourceName: name})
		if err == nil { // The connection may have been shed.
			streams = append(streams, stream)
		}
	}
	return streams
}

func (m *mix) openBatches(l link, content []byte, count int) {
	request := &repb.BatchReadBlobsRequest{Digests: []*repb.Digest{digestOf(content)}}
	for range count {
		if stream, err := l.rpc.NewStream(m.ctx, &grpc.StreamDesc{ServerStreams: true}, repb.ContentAddressableStorage_BatchReadBlobs_FullMethodName); err == nil {
			_ = stream.SendMsg(request)
		}
	}
}

// trickle opens uploads, and then sends a little on each of them every second.
func (m *mix) trickle(count int) {
	var open []net.Conn
	start := m.fresh(20_000)
	for i := range count {
		conn, err := net.Dial("tcp", m.Address)
		testbed.Must(m.t, err)
		fmt.Fprintf(conn, "PUT /kv/%d HTTP/1.1\r\nHost: h\r\nContent-Length: 9000000\r\n\r\n%s", i, start)
		open = append(open, conn)
	}
	m.clients.Go(func() {
		for ; m.ctx.Err() == nil; time.Sleep(time.Second) {
			for _, conn := range open {
				_, _ = conn.Write(start[:100]) // It may have been shed.
			}
		}
		for _, conn := range open {
			_ = conn.Close()
		}
	})
}

// transfer has clients of every protocol upload and download through a relay, and try
// again when they are cut. They may fail, but never get a wrong byte.
func (m *mix) transfer(up, down lane, links, clientsPerLink int) {
	address := m.relay(up, down)
	for _, p := range everyProtocol {
		wanted := m.fresh(testbed.MiB)
		testbed.Must(m.t, p.put(m.link(), wanted))
		for range links {
			l := m.linkVia(address)
			for i := range clientsPerLink {
				m.clients.Go(func() {
					for ; m.ctx.Err() == nil; time.Sleep(time.Second) {
						if i%2 == 0 {
							_ = p.put(l, m.fresh(400*testbed.KiB))
						} else if got, err := p.get(l, wanted); err == nil && !bytes.Equal(got, wanted) {
							m.t.Errorf("%s: wrong bytes", p.name)
						}
					}
				})
			}
		}
	}
}

// servesHealthyClients has a new client use each protocol, again and again. Only
// "make torture" judges the time, which means nothing beside other tests.
func (m *mix) servesHealthyClients(period time.Duration) {
	m.t.Helper()
	var slowest time.Duration
	var slowestName string
	sizes := [...]int{200 * testbed.KiB, 2 * testbed.MiB} // The second needs wider windows, and a decoder of its own.
	for round, began := 0, time.Now(); round < len(sizes) || time.Since(began) < period; round++ {
		for _, p := range everyProtocol {
			l, content := m.linkVia(m.Address), m.fresh(sizes[round%len(sizes)])
			for _, step := range []func() error{
				func() error { return p.put(l, content) },
				func() error {
					got, err := p.get(l, content)
					if err == nil && !bytes.Equal(got, content) {
						return errors.New("wrong bytes")
					}
					return err
				},
			} {
				asked := time.Now()
				if err := step(); err != nil {
					m.t.Fatalf("%s: %v", p.name, err)
				}
				if took := time.Since(asked); took > slowest {
					slowest, slowestName = took, p.name
				}
			}
			l.http.CloseIdleConnections()
			testbed.Must(m.t, l.rpc.Close())
		}
	}
	m.t.Logf("the slowest healthy transfer took %v (%s); %d slow connections were closed", slowest, slowestName, m.metric("rackcache_budget_shed_connections_total"))
	if slowest > time.Second && testbed.Effort(0, 1) == 1 {
		m.t.Error("that is over a second")
	}
}

// The client reads its streams in turn, so none may wait for memory that the others hold.
func TestThousandsOfUnreadDownloadsAllFinish(t *testing.T) {
	m := newMix(t)
	content := m.stored(150 * testbed.KiB)
	var connections [4][]bytestream.ByteStream_ReadClient
	for i := range connections {
		connections[i] = m.openReads(m.pausedLink(), blobName(content), 1000)
	}
	m.servesHealthyClients(time.Second)
	for _, streams := range connections {
		for _, stream := range streams {
			if got, err := readAll(stream); !bytes.Equal(got, content) {
				t.Fatalf("got %d bytes: %v", len(got), err)
			}
		}
	}
	m.keptPromise6()
}

func TestPausedBatchesDelayNobody(t *testing.T) {
	m := newMix(t)
	content := m.stored(2 * testbed.MiB)
	for range 4 {
		m.openBatches(m.pausedLink(), content, 3)
	}
	m.servesHealthyClients(time.Second)
	m.keptPromise6()
}

func TestTortureTricklingUploads(t *testing.T) {
	m := newMix(t)
	m.trickle(testbed.Effort(2000, 9000))
	m.servesHealthyClients(time.Duration(testbed.Effort(1, 10)) * time.Second)
	m.keptPromise6()
}

func TestTortureSlowDistantAndStalledClients(t *testing.T) {
	m, scale := newMix(t), testbed.Effort(1, 4)
	small, large := m.stored(150*testbed.KiB), m.stored(2*testbed.MiB)
	slow, distant := lane{bytesPerSecond: 20_000}, lane{delay: 50 * time.Millisecond}
	m.transfer(distant, distant, 1, 2)
	m.transfer(slow, slow, scale, 6)
	m.transfer(stalled(t, 100_000), stalled(t, 100_000), scale, 6)
	for range scale {
		m.openReads(m.linkVia(m.relay(lane{}, slow)), blobName(small), 1000)
		m.openReads(m.linkVia(m.relay(lane{}, slow)), zstdName(large), 300)
		m.openBatches(m.linkVia(m.relay(lane{}, stalled(t, 100_000))), large, 100)
		m.openBatches(m.pausedLink(), large, 3)
	}
	m.trickle(1000 * scale)
	m.servesHealthyClients(time.Duration(testbed.Effort(3, 30)) * time.Second)
	m.keptPromise6()
}

func TestADistantUploadIsNotHeldToOneSmallWindow(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	b, distant := serve(t, newDisk(t, "256MiB")...), lane{delay: roundTrip / 2}
	l := b.linkVia(b.relay(distant, distant))
	for i, upload := range []func([]byte) error{l.writeStream, l.writeZstd} {
		began := time.Now()
		testbed.Must(t, upload(testbed.Content(i, 32_000_000)))
		// The fixed window alone would take 490 round trips.
		if trips := time.Since(began) / roundTrip; trips > 100 {
			t.Errorf("it took %d round trips", trips)
		}
		t.Logf("32 MB took %v", time.Since(began))
	}
}

func TestZstdUploadsAreWrittenOnce(t *testing.T) {
	const uploads, size = 16, 3 * testbed.MiB
	m := newMix(t)
	l := m.linkVia(m.relay(lane{bytesPerSecond: 100 * testbed.MiB}, lane{}))
	var clients sync.WaitGroup
	for range uploads {
		clients.Go(func() {
			if err := l.writeZstd(m.fresh(size)); err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
	written := float64(m.metric("rackcache_store_uploaded_bytes_total")) / (uploads * size)
	if t.Logf("the log took %.2f times the blobs' bytes", written); written > 1.05 {
		t.Error("some were written twice")
	}
}

func TestUploadsThatAnnounceMoreThanTheStoreHoldsKeepNobodyOut(t *testing.T) {
	m := newMix(t)
	m.trickle(300) // 2.7 GB, to a store of 2 GiB
	m.stored(24 * testbed.MiB)
}

func TestMessagesOfTinyItemsKeepPromise6(t *testing.T) {
	m := newMix(t)
	const json = "Content-Type: application/json"
	list := func(before, item string, bytes int) []byte {
		return []byte(before + strings.Repeat(item+",", bytes/(len(item)+1)) + item + "]}")
	}
	m.Put(someAction, list(`{"outputSymlinks":[`, "{}", 15*testbed.MiB), json).Is(413, "too many items")
	emptySymlinks := bytes.Repeat([]byte{12<<3 | 2, 0}, testbed.MiB)
	m.Put(someAction, emptySymlinks).Is(200)
	m.Get(someAction, "Accept: application/json").Is(413, "too many items")

	hashes, keys := list(`{"hashes":[`, `"a"`, testbed.MiB-100), list(`{"key":"k","version":"v","restoreKeys":[`, `"a"`, testbed.MiB-100)
	var clients sync.WaitGroup
	for range testbed.Effort(20, 100) {
		clients.Go(func() { m.Do("POST", "/v8/artifacts", hashes, json).Is(400) })
		clients.Go(func() { m.Do("POST", twirp+"GetCacheEntryDownloadURL", keys, json).Is(400) })
	}
	clients.Wait()
	m.keptPromise6()
}
