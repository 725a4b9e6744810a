// Package buck owns the HTTP cache of Buck 1: its binary protocol, and Thrift over
// HTTP. Both see the same artifacts. An artifact's data is stored once, under its
// hash, and each rule key is a small entry that describes it in both protocols' forms.
package buck

import (
	"bytes"
	"errors"
	"math"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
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

var errInvalid = errors.New("invalid")

type frontend struct {
	store   *origin.Store
	intake  *server.Intake
	lookups server.Lookups
	// largeWork has a place for each request that may hold more than smallWorkBytes.
	largeWork     chan struct{}
	manifestLocks origin.Locks
}

// Routes returns the routes to mount.
func Routes(store *origin.Store, intake *server.Intake, set *metrics.Set) []server.Route {
	f := &frontend{store: store, intake: intake, lookups: server.NewLookups(set, "buck", "artifact"), largeWork: make(chan struct{}, 2)}
	// The store limits the data, so that Thrift can answer in its own form.
	const anySize = math.MaxInt64
	return append(
		server.Below(artifactsPath, server.Route{Frontend: "buck", Rule: server.ByMethod, MaxBodyBytes: anySize, Handle: f.serveBinary, Purge: f.purge}),
		server.Route{
			Frontend: "buck", Match: func(path []byte) bool { return bytes.HasSuffix(path, []byte(thriftPath)) },
			Rule: server.Readers, Refuse: refuseThrift, MaxBodyBytes: anySize, Handle: f.serveThrift,
		},
		server.Route{Frontend: "buck", Path: "/status.php", Rule: server.Anyone, Handle: server.ReadOnly(f.ping)},
	)
}

// ping lets Buck's own load balancer steer round a box that is unwell.
func (f *frontend) ping(r *server.Request) {
	if err := f.store.Local().Health(); err != nil {
		r.FailWith(err)
		return
	}
	r.SendBytes("text/plain", []byte("ok\n"))
}

// An exchange is a request and its tenant's store.
type exchange struct {
	*frontend
	*server.Request
	store  *origin.Store
	memory allowance
}

func (f *frontend) begin(r *server.Request) *exchange {
	return &exchange{frontend: f, Request: r, store: f.store.For(r.Tenant), memory: allowance{places: f.largeWork}}
}
