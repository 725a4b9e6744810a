package auth

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"
	"time"

	"rackcache/frontends/auth/textfile"
	"rackcache/frontends/internal/credential"
)

// A draft is an auth file that is being changed for one name.
type draft struct {
	lines []string
	// logins and roles are those of the name.
	contents
	removed []int
}

func edit(path, name string, change func(*draft) error) error {
	return textfile.Rewrite(path, func() (string, error) {
		lines, err := readLines(path)
		if errors.Is(err, fs.ErrNotExist) {
			lines, err = []string{"# rackcache's logins, as name:hash:role:namespace"}, nil
		}
		if err != nil {
			return "", err
		}
		d := &draft{lines: lines}
		if d.contents, err = parse(path, lines); err != nil {
			return "", err
		}
		d.logins = slices.DeleteFunc(d.logins, func(e Entry) bool { return e.Name != name })
		d.roles = slices.DeleteFunc(d.roles, func(r roleLine) bool { return r.Name != name })
		if err := change(d); err != nil {
			return "", err
		}
		var text strings.Builder
		for i, line := range d.lines {
			if !slices.Contains(d.removed, i) {
				text.WriteString(line + "\n")
			}
		}
		return text.String(), nil
	})
}

func (d *draft) removeRoles() {
	for _, role := range d.roles {
		d.removed = append(d.removed, role.line)
	}
}

// addToken returns the secret, of which the file keeps only the hash.
func (d *draft) addToken(id Identity, expires time.Time) string {
	secret := make([]byte, 24)
	rand.Read(secret)
	token := credential.AsJWT(secret)
	d.lines = append(d.lines, tokenLine(Entry{Identity: id, Expires: expires, token: sha256.Sum256([]byte(token))}))
	return token
}

func tokenLine(e Entry) string {
	line := fmt.Sprintf("%s:%s%x:%v:%s:", e.Name, tokenScheme, e.token, e.Role, e.Tenant)
	if e.Expires.IsZero() {
		return strings.TrimRight(line, ":")
	}
	return line + e.Expires.UTC().Format(time.RFC3339)
}

// AddToken makes a token, and keeps only its hash. It creates the file if need be.
func AddToken(path string, id Identity) (token string, err error) {
	return AddTokenUntil(path, id, time.Time{})
}

// AddTokenUntil is AddToken for one that expires, unless that time is zero.
func AddTokenUntil(path string, id Identity, expires time.Time) (token string, err error) {
	if err := id.validate(); err != nil {
		return "", err
	}
	err = edit(path, id.Name, func(d *draft) error {
		if len(d.logins) > 0 {
			return fmt.Errorf("%s already has a login named %q; revoke it first, or rotate it if it is a token", path, id.Name)
		}
		if len(d.roles) > 0 {
			return fmt.Errorf("%s has a role for a password of %q; revoke that first, or choose another name", path, id.Name)
		}
		token = d.addToken(id, expires)
		return nil
	})
	return token, err
}

// A Rotation says how a token is replaced.
type Rotation struct {
	// OldUntil is when the earlier tokens of the name expire, at the latest.
	OldUntil time.Time
	// Expires is for the new token, and zero if that lasts.
	Expires time.Time
}

// Rotate makes a new token with the name, role and namespace of another.
func Rotate(path, name string, r Rotation) (token string, err error) {
	err = edit(path, name, func(d *draft) error {
		if len(d.logins) == 0 {
			return fmt.Errorf("%s has no token named %q; rackcache token list shows the names", path, name)
		}
		if !d.logins[0].IsToken() {
			return fmt.Errorf("%q has a password and no token; change it with htpasswd -B", name)
		}
		for _, e := range d.logins {
			if e.Expires.IsZero() || e.Expires.After(r.OldUntil) {
				e.Expires = r.OldUntil
			}
			if d.lines[e.line] = tokenLine(e); e.expired() {
				d.removed = append(d.removed, e.line)
			}
		}
		token = d.addToken(d.logins[0].Identity, r.Expires)
		return nil
	})
	return token, err
}

// SetRole gives a password its role and namespace, on a line that htpasswd leaves alone.
// The password may be added afterwards.
func SetRole(path string, id Identity) error { return setRole(path, id, false) }

// ChangeRole is SetRole for a user who stays in the same namespace, if any.
func ChangeRole(path, name string, role Role) error {
	return setRole(path, Identity{Name: name, Role: role}, true)
}

func setRole(path string, id Identity, keepsTenant bool) error {
	if err := id.validate(); err != nil {
		return err
	}
	return edit(path, id.Name, func(d *draft) error {
		if keepsTenant && len(d.logins) > 0 {
			id.Tenant = d.logins[0].Tenant
		} else if keepsTenant && len(d.roles) > 0 {
			id.Tenant = d.roles[0].Tenant
		}
		for _, e := range d.logins {
			if e.IsToken() {
				return fmt.Errorf("%q is a token, whose role is fixed; revoke it and add another", id.Name)
			}
			d.lines[e.line] = e.Name + ":" + string(e.bcrypt)
		}
		d.removeRoles()
		d.lines = append(d.lines, strings.TrimSuffix(fmt.Sprintf("%s%s:%v:%s", rolePrefix, id.Name, id.Role, id.Tenant), ":"))
		return nil
	})
}

// Revoke removes a login: its password and role, or all its tokens.
func Revoke(path, name string) error {
	return edit(path, name, func(d *draft) error {
		for _, e := range d.logins {
			d.removed = append(d.removed, e.line)
		}
		if d.removeRoles(); len(d.removed) == 0 {
			return fmt.Errorf("%s has no login named %q; rackcache token list shows the names", path, name)
		}
		return nil
	})
}
