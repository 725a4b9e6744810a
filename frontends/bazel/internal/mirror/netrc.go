package mirror

import (
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"

	"rackcache/frontends/auth/textfile"
)

// Credentials are the box's own, each bound to one host.
type Credentials struct{ machines []machine }

// A machine is one entry of a netrc file.
type machine struct {
	host Host
	// plainHTTP says that the entry is for http:// in place of https://. Clients choose
	// the URL, and could otherwise have any password sent in the clear.
	plainHTTP       bool
	login, password string
	line            int
}

// LoadCredentials reads a netrc file. No path gives no credentials.
func LoadCredentials(path string) (Credentials, error) {
	if path == "" {
		return Credentials{}, nil
	}
	text, err := textfile.Read(path)
	if err != nil {
		return Credentials{}, err
	}
	credentials, err := parseNetrc(text)
	if err != nil {
		return Credentials{}, fmt.Errorf("%s:%w", path, err)
	}
	return credentials, nil
}

// parseNetrc starts its errors with the line. They repeat no word, since any may be a password.
func parseNetrc(text string) (c Credentials, err error) {
	keyword, number := "", 0
	for line := range strings.Lines(text) {
		for number++; ; {
			if line = strings.TrimSpace(line); line == "" || keyword == "" && line[0] == '#' {
				break
			}
			var word string
			if word, line, err = cutWord(line); err == nil && keyword == "" {
				keyword, err = word, c.checkKeyword(word)
			} else if err == nil {
				keyword, err = "", c.set(keyword, word, number)
			}
			if err != nil {
				return Credentials{}, fmt.Errorf("%d: %w", number, err)
			}
		}
	}
	if keyword != "" {
		return Credentials{}, fmt.Errorf("%d: %s has no value", number, keyword)
	}
	for _, m := range c.machines {
		if m.password == "" {
			return Credentials{}, fmt.Errorf("%d: this machine has no password", m.line)
		} else if !httpguts.ValidHeaderFieldValue(m.authorization()) {
			return Credentials{}, fmt.Errorf("%d: this machine's token has a control character", m.line)
		}
	}
	return c, nil
}

// cutWord takes a word in double quotes as curl does: it may have spaces, and a backslash escapes.
func cutWord(line string) (word, rest string, err error) {
	if line[0] != '"' {
		if end := strings.IndexAny(line, " \t"); end >= 0 {
			return line[:end], line[end:], nil
		}
		return line, "", nil
	}
	var unquoted []byte
	for i := 1; i < len(line); i++ {
		if line[i] == '"' {
			return string(unquoted), line[i+1:], nil
		} else if line[i] == '\\' && i+1 < len(line) {
			i++
		}
		unquoted = append(unquoted, line[i])
	}
	return "", "", errors.New("a quote is not closed")
}

func (c *Credentials) checkKeyword(word string) error {
	switch word {
	case "machine":
		return nil
	case "login", "password", "account":
		if len(c.machines) == 0 {
			return errors.New("an entry starts with machine")
		}
		return nil
	case "default":
		return errors.New("a default entry would be sent to every host; name each machine")
	}
	return errors.New("an entry is: machine HOST login NAME password SECRET")
}

func (c *Credentials) set(keyword, value string, line int) error {
	switch keyword {
	case "machine":
		m := machine{line: line}
		value, m.plainHTTP = strings.CutPrefix(strings.TrimPrefix(value, "https://"), "http://")
		if m.host.UnmarshalText([]byte(value)) != nil || m.host.isPattern() {
			return errors.New("a machine is one host, as in example.com, example.com:8443 or http://10.0.0.5:8081")
		}
		if slices.ContainsFunc(c.machines, func(earlier machine) bool { return earlier.host == m.host && earlier.plainHTTP == m.plainHTTP }) {
			return errors.New("this machine has an entry already")
		}
		c.machines = append(c.machines, m)
	case "login":
		c.machines[len(c.machines)-1].login = value
	case "password":
		c.machines[len(c.machines)-1].password = value
	}
	return nil
}

func (m machine) authorization() string {
	if m.login == "" {
		return "Bearer " + m.password
	}
	return basic(m.login, m.password)
}

func basic(login, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(login+":"+password))
}

// authorization prefers an entry that names the port. It is empty if there is none.
func (c Credentials) authorization(target Host, plainHTTP bool) string {
	for _, host := range [...]Host{target, {name: target.name}} {
		if i := slices.IndexFunc(c.machines, func(m machine) bool { return m.host == host && m.plainHTTP == plainHTTP }); i >= 0 {
			return c.machines[i].authorization()
		}
	}
	return ""
}
