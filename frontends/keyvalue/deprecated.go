package keyvalue

import (
	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
)

// A Frontend serves the dialects.
//
// Deprecated: Use Routes, with server.Serving.
type Frontend struct{ routes *[]server.Route }

// New returns a frontend.
//
// Deprecated: Use Routes, with server.Serving.
func New(store *origin.Store, _ *server.Intake, set *metrics.Set) *Frontend {
	return &Frontend{new(server.Serving(store, Routes(set)...))}
}

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route { return *f.routes }
