// Package credential owns the forms that credentials take, on which the check of
// logins and the recipes for clients must agree.
package credential

import "encoding/base64"

const (
	// Anonymous stands for no token, for clients that must be given one.
	Anonymous = "anonymous"
	// User is the name beside a token, for clients that take a name and a password.
	User = "token"
)

const (
	// TurboTeam is the team of Turborepo's recipe.
	TurboTeam = "team"
	// TurboTeamID is what "turbo link" is given for that team, and what signatures cover.
	// Turborepo sends an id only if it starts with "team_".
	TurboTeamID = "team_rackcache_linked"
)

// claims mean nothing to the box. BuildKit needs all three, and reads one index for
// each scope in "ac". The scope is empty because BuildKit exports to that one when
// a token lists none, as the first release's tokens do.
const claims = `{"ac":"[{\"Scope\":\"\",\"Permission\":3}]","nbf":1,"exp":9e10}`

// AsJWT returns a token with the shape of a JWT, as BuildKit sends nothing else.
// The secret takes the place of the signature.
func AsJWT(secret []byte) string {
	encode := base64.RawURLEncoding.EncodeToString
	return encode([]byte(`{"alg":"HS256"}`)) + "." + encode([]byte(claims)) + "." + encode(secret)
}
