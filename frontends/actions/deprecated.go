package actions

import (
	"net/url"

	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
)

// Options are the settings of a Frontend. Intake is not used.
//
// Deprecated: Use Settings.
type Options struct {
	Store   *origin.Store
	Intake  *server.Intake
	Metrics *metrics.Set

	Jobs                *Verifier
	NeedsLogin          bool
	PublicURL, Upstream *url.URL
	DirectDownloads     bool
}

// A Frontend serves the routes.
//
// Deprecated: Use Routes, with server.Serving.
type Frontend struct{ routes []server.Route }

// New returns a frontend.
//
// Deprecated: Use Routes, with server.Serving.
func New(o Options) *Frontend {
	settings := Settings{Jobs: o.Jobs, NeedsLogin: o.NeedsLogin, PublicURL: o.PublicURL, Upstream: o.Upstream, DirectDownloads: o.DirectDownloads}
	return &Frontend{server.Serving(o.Store, Routes(o.Metrics, settings)...)}
}

// Routes returns the routes to mount.
func (f *Frontend) Routes() []server.Route { return f.routes }
