package buck

import (
	"github.com/VictoriaMetrics/metrics"

	"rackcache/frontends/server"
	"rackcache/origin"
)

// Routes returns the routes to mount.
//
// Deprecated: Use NewRoutes, with server.Serving.
func Routes(store *origin.Store, _ *server.Intake, set *metrics.Set) []server.Route {
	return server.Serving(store, NewRoutes(set)...)
}
