package auth

import (
	"fmt"
	"time"
)

// expiryNotice is how long before its end a token is warned of.
const expiryNotice = 7 * 24 * time.Hour

// Warnings returns what is valid in the loaded file, but is likely to surprise.
func (g *Gate) Warnings() (warnings []string) {
	p := g.policy.Load()
	warn := func(line int, text string) {
		warnings = append(warnings, fmt.Sprintf("%s:%d: %s", p.path, line+1, text))
	}
	for _, e := range p.file.logins {
		switch when := e.Expires.Format(time.RFC3339); {
		case !e.IsToken() && (e.Role != Write || e.Tenant != "") && e.hasEnding:
			command := fmt.Sprintf("rackcache token role %q --auth-file %s --role %v", e.Name, p.path, e.Role)
			if e.Tenant != "" {
				command += " --namespace " + e.Tenant
			}
			warn(e.line, "htpasswd drops this line's ending when it changes the password, and the user may then write to the shared cache; run: "+command)
		case e.Replaced || e.Expires.IsZero():
		case e.expired():
			warn(e.line, fmt.Sprintf("the token %q expired at %s; rotate or revoke it", e.Name, when))
		case time.Until(e.Expires) < expiryNotice:
			warn(e.line, fmt.Sprintf("the token %q expires at %s; rotate it if it is still needed", e.Name, when))
		}
	}
	for _, role := range p.file.roles {
		if p.passwords[role.Name] == nil {
			warn(role.line, fmt.Sprintf("%q has a role but no password; set one with htpasswd -B, or correct the name", role.Name))
		}
	}
	if p.path != "" && len(p.file.logins) == 0 {
		warnings = append(warnings, p.path+" has no login; make one with rackcache token add")
	}
	return warnings
}

// NextExpiry returns when the next token expires that has not been replaced, or zero.
func (g *Gate) NextExpiry() (next time.Time) {
	for _, e := range g.policy.Load().file.logins {
		if !e.Replaced && !e.Expires.IsZero() && !e.expired() && (next.IsZero() || e.Expires.Before(next)) {
			next = e.Expires
		}
	}
	return next
}
