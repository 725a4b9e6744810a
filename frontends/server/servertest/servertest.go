// Package servertest owns the box that frontends are tested in: a server on
// loopback, a store on a device that can be broken, and a plain client.
package servertest

import (
	"bytes"
	"context"
	"log/slog"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/frontends/auth"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// A Box lasts as long as its test, which fails if it leaks a reference into the store.
type Box struct {
	Client
	server.Options
	Device *faulty.Device
	Local  *pagecache.Store
	Store  *origin.Store
	Server *server.Server
}

// New returns a box with an empty store. Its server has no routes yet.
func New(t testing.TB, capacity int64, buckets ...origin.Address) *Box {
	t.Helper()
	device := faulty.New(capacity, 1)
	testbed.Must(t, pagecache.Format(device, capacity))
	return Open(t, device, buckets...)
}

// Open returns a box on a formatted device.
func Open(t testing.TB, device *faulty.Device, buckets ...origin.Address) *Box {
	t.Helper()
	return OpenWithMemory(t, device, 8*testbed.MiB, buckets...)
}

// OpenWithMemory is Open for a store with that much RAM.
func OpenWithMemory(t testing.TB, device *faulty.Device, memoryBytes int64, buckets ...origin.Address) *Box {
	t.Helper()
	b := &Box{Device: device, Options: server.Options{Logger: slog.New(slog.DiscardHandler), Metrics: metrics.NewSet(), Budget: server.NewBudget(84 * testbed.MiB)}}
	b.Activity = server.NewActivity(b.Metrics, 0)
	var err error
	b.Local, err = pagecache.Open(device, pagecache.Options{MemoryBytes: memoryBytes, SyncInterval: 20 * time.Millisecond})
	testbed.Must(t, err)
	b.Store, err = origin.NewStore(b.Local, origin.Options{Buckets: buckets, HedgeQuantile: 0.99, Logger: b.Logger})
	testbed.Must(t, err)
	b.Gate, err = auth.NewGate("", auth.Write)
	testbed.Must(t, err)
	b.Server = server.New(b.Options)
	b.Server.Ready()
	address, err := b.Server.Listen("127.0.0.1:0")
	testbed.Must(t, err)
	b.Client = NewClient(t, address.String())
	t.Cleanup(b.Close)
	return b
}

// Mount adds routes whose requests carry the box's store.
func (b *Box) Mount(routes ...server.Route) { b.Server.Mount(server.Serving(b.Store, routes...)...) }

// Close stops the box cleanly, so that its device can be opened again.
func (b *Box) Close() {
	b.HTTP.CloseIdleConnections()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	_ = b.Server.Shutdown(ctx)
	cancel()
	b.Store.Close(ctx)
	b.AwaitIdle()
	_ = b.Local.Close()
}

// AwaitIdle waits until no transfer holds anything of the store.
func (b *Box) AwaitIdle() {
	b.T.Helper()
	testbed.Eventually(b.T, "all references are returned", func() bool {
		if b.Local.Stats().Loans == 0 {
			return true
		}
		runtime.GC() // Some come back only so.
		return false
	})
}

// AwaitBuckets waits until the backlog is empty.
func (b *Box) AwaitBuckets() {
	b.T.Helper()
	testbed.Eventually(b.T, "the backlog is empty", func() bool {
		return !slices.ContainsFunc(b.Store.Buckets(), func(r origin.BucketReport) bool { return r.Backlog > 0 })
	})
}

// Churn uploads that many bytes which nobody asks for again.
func (b *Box) Churn(size int) {
	b.T.Helper()
	filler := make([]byte, 50*testbed.KiB)
	for ; size > 0; size -= len(filler) {
		name := time.Now().AppendFormat(nil, time.RFC3339Nano)
		testbed.Must(b.T, b.Local.Put(pagecache.NewNamespace("filler").Key(name), nil, filler))
	}
}

// Damage flips a bit of some stored bytes that have not been read yet.
func (b *Box) Damage(stored []byte) {
	b.T.Helper()
	b.Churn(int(b.Device.Size() / 8)) // Moves them out of the pages in RAM.
	testbed.Must(b.T, b.Local.Sync())
	b.Device.Tamper(func(data []byte) {
		at := bytes.Index(data, stored)
		if at < 0 {
			b.T.Fatal("the device does not hold the bytes to damage")
		}
		data[at] ^= 1
	})
}

// Exported returns the box's metrics as text.
func (b *Box) Exported() string {
	var page bytes.Buffer
	b.Metrics.WritePrometheus(&page)
	return page.String()
}
