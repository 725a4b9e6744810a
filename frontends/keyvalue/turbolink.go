package keyvalue

import (
	"bytes"
	"fmt"

	"rackcache/frontends/internal/credential"
	"rackcache/frontends/server"
)

// linkRoutes serve "turbo link", which asks for the user and the teams, and saves the id
// of the one that is chosen. The box has no accounts, so both have the id of the recipe's
// team, and a linked checkout hits what CI has stored.
func linkRoutes() []server.Route {
	route := func(path, format string) server.Route {
		suffix, reply := []byte(path), fmt.Appendf(nil, format, credential.TurboTeamID, credential.TurboTeam)
		return server.Route{
			Frontend: "keyvalue", Rule: server.Readers, Refuse: refuseTurbo, Tool: always("turborepo"),
			Match:  func(path []byte) bool { return bytes.HasSuffix(path, suffix) },
			Handle: server.ReadOnly(func(r *server.Request) { r.SendBytes("application/json", reply) }),
		}
	}
	return []server.Route{
		route("/v2/user", `{"user":{"id":%q,"username":%q,"name":"rackcache","email":""}}`),
		route("/v2/teams", `{"teams":[{"id":%q,"slug":%[2]q,"name":%[2]q,"createdAt":0,"created":"1970-01-01T00:00:00Z","membership":{"role":"MEMBER"}}]}`),
	}
}
