// Package buck owns the HTTP cache of Buck 1: its binary protocol, and Thrift over
// HTTP. Both see the same artifacts. An artifact's data is stored once, under its
// hash, and each rule key is a small entry that describes it in both protocols' forms.
package buck

import (
	"bytes"
	"fmt"
	"math"
	"sync/atomic"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

const (
	// maxSectionBytes bounds what is parsed in memory: a Thrift section, a metadata
	// block, a manifest, and all the metadata of one reply.
	maxSectionBytes = 16 << 20
	// maxItems bounds any list or map, and maxStoreKeys the keys of one store.
	maxItems     = 1 << 16
	maxStoreKeys = 1024
	maxKeyDigits = 256

	artifactsPath, thriftPath = "/artifacts/key", "/hybrid_thrift"
)

// smallMetadataBytes are part of a request's fixed cost. More needs room in the budget,
// for as many copies as there are forms of it: as it came, decoded, and encoded again.
const smallMetadataBytes, metadataCopies = 8 << 10, 3

type frontend struct {
	lookups       server.Lookups
	manifestLocks origin.Locks
}

// NewRoutes returns the routes to mount.
func NewRoutes(set *metrics.Set) []server.Route {
	f := &frontend{lookups: server.NewLookups(set, "buck", "artifact")}
	// The store limits the data, so that Thrift can answer in its own form.
	const anySize = math.MaxInt64
	return append(
		server.Below(artifactsPath, server.Route{Frontend: "buck", Rule: server.ByMethod, MaxBodyBytes: anySize, Handle: f.serveBinary, Purge: purge, Inspect: inspect}),
		server.Route{
			Frontend: "buck", Match: func(path []byte) bool { return bytes.HasSuffix(path, []byte(thriftPath)) },
			Rule: server.Readers, Refuse: refuseThrift, MaxBodyBytes: anySize, Handle: f.serveThrift,
		},
		server.Route{Frontend: "buck", Path: "/status.php", Rule: server.Anyone, Handle: server.ReadOnly(ping)},
	)
}

// ping lets Buck's own load balancer steer round a box that is unwell.
func ping(r *server.Request) {
	if err := r.Store.Health(); err != nil {
		r.Refuse(err)
		return
	}
	r.SendBytes("text/plain", []byte("ok\n"))
}

// An exchange is a request, and the metadata that it has in memory.
type exchange struct {
	*frontend
	*server.Request
	metadataBytes, acquired atomic.Int64
}

var errTooMuchMetadata = fmt.Errorf("%w: the reply has no room for more metadata", pagecache.ErrTooLarge)

// admitMetadata waits for room for more metadata. It is safe for concurrent use.
func (x *exchange) admitMetadata(bytes int64) error {
	switch total := x.metadataBytes.Add(bytes); {
	case total > 2*maxSectionBytes:
		x.metadataBytes.Add(-bytes)
		return errTooMuchMetadata
	case total <= smallMetadataBytes:
		return nil
	}
	if err := x.Memory.Acquire(x.Context(), metadataCopies*bytes); err != nil {
		return err
	}
	x.acquired.Add(metadataCopies * bytes)
	return nil
}

// keepOnly gives back the room for metadata, but for the bytes that go on to wait
// for the client.
func (x *exchange) keepOnly(kept []byte) {
	x.metadataBytes.Store(0)
	if acquired := x.acquired.Swap(0); acquired > int64(cap(kept)) {
		x.Memory.Release(acquired - int64(cap(kept)))
	} else if cap(kept) > smallMetadataBytes {
		x.Memory.Charge(int64(cap(kept)) - acquired)
	}
}
