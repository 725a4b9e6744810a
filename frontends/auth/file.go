package auth

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/bcrypt"

	"rackcache/frontends/auth/textfile"
)

// The auth file is a stored format. Each line is empty, a comment after "#", a login
// or a role:
//
//	name:hash[:role[:namespace[:expiry]]]
//	@name:role[:namespace]
//
// The hash is bcrypt's of a password, or tokenScheme and the SHA-256 of a token in
// hex. Tokens are random, so a slow hash would add nothing. The role is write unless
// it is given. Only tokens expire, at a time in the form of RFC 3339. Tokens share a
// name while one replaces the others: all but the last then have an expiry.
//
// htpasswd rewrites a user's whole line, and so a password's role belongs on a line of
// the second kind, which that tool leaves alone. That is not a comment, so that a
// release which does not know it refuses the file and does not let the user write. A
// name may itself start with "@"; the second field tells the two kinds apart.
const (
	tokenScheme = "$token-sha256$"
	rolePrefix  = "@"
)

var (
	namePattern   = regexp.MustCompile(`^[^\s:#\pC][^:\pC]{0,127}$`)
	tenantPattern = regexp.MustCompile(`^([a-z0-9][a-z0-9_.-]{0,62})?$`)
)

// IsTenant reports whether a name is that of a namespace.
func IsTenant(name string) bool { return tenantPattern.MatchString(name) }

// An Entry is one login of an auth file.
type Entry struct {
	Identity
	// Expires is zero for a login that lasts.
	Expires time.Time
	// Replaced is set for a token that a newer one of its name follows.
	Replaced bool

	token  digest
	bcrypt []byte
	// hasEnding is set if the login's own line goes on after the hash.
	hasEnding bool
	line      int // from 0
}

// IsToken tells a token from a password.
func (e Entry) IsToken() bool { return e.bcrypt == nil }

func (e *Entry) expired() bool { return !e.Expires.IsZero() && !time.Now().Before(e.Expires) }

// A roleLine gives a password its role and namespace.
type roleLine struct {
	Identity
	line int
}

// contents are an auth file's lines, in their order.
type contents struct {
	logins []Entry
	roles  []roleLine
}

func (id Identity) validate() error {
	switch {
	case !namePattern.MatchString(id.Name):
		return errors.New("a name has 1 to 128 characters, without a colon, and starts with neither a space nor #")
	case id.Role == None:
		return errors.New("a login's role is read, write or admin")
	case !IsTenant(id.Tenant):
		return errors.New("a namespace has up to 63 lowercase letters, digits, dots, dashes and underscores")
	}
	return nil
}

// roleOf returns None for a word that is no role.
func roleOf(word string) Role { return Role(max(slices.Index(roleNames, word), 0)) }

// parseLogin's errors repeat nothing that might be a secret.
func parseLogin(line string) (e Entry, err error) {
	fields := strings.SplitN(line, ":", 5)
	if len(fields) < 2 {
		return e, errors.New("a line is name:hash, and may go on with :role and :namespace")
	}
	fields = append(fields, "", "", "")
	e.Name, e.Role, e.Tenant, e.hasEnding = fields[0], Write, fields[3], fields[2]+fields[3] != ""
	if fields[2] != "" {
		e.Role = roleOf(fields[2])
	}
	if digits, isToken := strings.CutPrefix(fields[1], tokenScheme); isToken {
		sum, err := hex.DecodeString(digits)
		if err != nil || len(sum) != len(e.token) {
			return e, errors.New("the token's hash is damaged")
		}
		e.token = digest(sum)
	} else if _, err := bcrypt.Cost([]byte(fields[1])); err == nil {
		e.bcrypt = []byte(fields[1])
	} else {
		return e, errors.New("the hash is neither a token's nor bcrypt; use rackcache token add, or set the password again with htpasswd -B")
	}
	if fields[4] != "" {
		if e.Expires, err = time.Parse(time.RFC3339, fields[4]); err != nil || !e.IsToken() || e.Expires.IsZero() {
			return e, errors.New("after the namespace comes only a token's expiry, such as 2030-01-31T12:00:00Z")
		}
	}
	return e, e.validate()
}

func (c *contents) addLogin(line string, number int) error {
	e, err := parseLogin(line)
	if err != nil {
		return err
	}
	e.line = number
	c.logins = append(c.logins, e)
	return nil
}

func (c *contents) addRole(line string, number int) error {
	fields := append(strings.SplitN(strings.TrimPrefix(line, rolePrefix), ":", 3), "", "")
	role := roleLine{Identity{fields[0], roleOf(fields[1]), fields[2]}, number}
	c.roles = append(c.roles, role)
	return role.validate()
}

func isRoleLine(line string) bool {
	_, rest, _ := strings.Cut(line, ":")
	return strings.HasPrefix(line, rolePrefix) && !strings.HasPrefix(rest, "$")
}

// link settles what lines of one name mean for each other. It returns the line at fault.
func (c *contents) link() (line int, err error) {
	latest := map[string]*Entry{}
	for i := range c.logins {
		e := &c.logins[i]
		if old := latest[e.Name]; old != nil {
			if old.Replaced = true; old.Expires.IsZero() || !e.IsToken() || old.Identity != e.Identity {
				return e.line, fmt.Errorf("there is already a login named %q, on line %d", e.Name, old.line+1)
			}
		}
		latest[e.Name] = e
	}
	given := map[string]bool{}
	for _, role := range c.roles {
		switch e := latest[role.Name]; {
		case given[role.Name]:
			return role.line, fmt.Errorf("%q is given a role twice", role.Name)
		case e == nil: // The password may be yet to come.
		case e.IsToken():
			return role.line, fmt.Errorf("%q is a token, which has its role on line %d; remove this line", e.Name, e.line+1)
		case e.hasEnding && e.Identity != role.Identity:
			return role.line, fmt.Errorf("%q has another role or namespace on line %d; remove what follows the hash there", e.Name, e.line+1)
		default:
			e.Identity, e.hasEnding = role.Identity, false
		}
		given[role.Name] = true
	}
	return 0, nil
}

func parse(path string, lines []string) (c contents, err error) {
	for i, line := range lines {
		switch line = strings.TrimSpace(line); {
		case line == "" || line[0] == '#':
		case isRoleLine(line):
			err = c.addRole(line, i)
		default:
			err = c.addLogin(line, i)
		}
		if err != nil {
			return contents{}, fmt.Errorf("%s:%d: %w", path, i+1, err)
		}
	}
	if line, err := c.link(); err != nil {
		return contents{}, fmt.Errorf("%s:%d: %w", path, line+1, err)
	}
	return c, nil
}

func readLines(path string) ([]string, error) {
	text, err := textfile.Read(path)
	return strings.Split(strings.TrimRight(text, "\n"), "\n"), err
}

func read(path string) (contents, error) {
	lines, err := readLines(path)
	if err != nil {
		return contents{}, err
	}
	return parse(path, lines)
}

// List returns the logins of an auth file.
func List(path string) ([]Entry, error) {
	file, err := read(path)
	return file.logins, err
}
