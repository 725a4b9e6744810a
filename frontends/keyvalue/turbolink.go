package keyvalue

import (
	"bytes"
	"fmt"

	"rackcache/frontends/server"
)

// "turbo link" asks for the user and the teams, and saves the id of the one that is
// chosen. The box has no accounts, so both have one id. It stands for the team that
// the recipe names, and so a linked checkout hits what CI has stored.
const (
	linkedTeam = "team"
	// Turborepo sends an id only if it starts with "team_".
	linkedTeamID = "team_rackcache_linked"
)

func linkRoutes() []server.Route {
	route := func(path, format string) server.Route {
		suffix, reply := []byte(path), fmt.Appendf(nil, format, linkedTeamID, linkedTeam)
		return server.Route{
			Frontend: "keyvalue", Rule: server.Readers, Refuse: refuseTurbo,
			Match:  func(path []byte) bool { return bytes.HasSuffix(path, suffix) },
			Handle: server.ReadOnly(func(r *server.Request) { r.SendBytes("application/json", reply) }),
		}
	}
	return []server.Route{
		route("/v2/user", `{"user":{"id":%q,"username":%q,"name":"rackcache","email":""}}`),
		route("/v2/teams", `{"teams":[{"id":%q,"slug":%[2]q,"name":%[2]q,"createdAt":0,"created":"1970-01-01T00:00:00Z","membership":{"role":"MEMBER"}}]}`),
	}
}
