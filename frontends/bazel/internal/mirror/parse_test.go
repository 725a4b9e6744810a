package mirror

import (
	"net/url"
	"strings"
	"testing"
)

func TestMistakesInHosts(t *testing.T) {
	for _, text := range []string{"", ":80", "a.test:", "a.test:0", "a.test:65536", "a.test:http", "a..test", "*a.test", "*.*a.test:443", "[a-z].test", "fe80::1%eth0", "10.0.0.0/8", "https://u:secret@a.test/"} {
		if err := new(Host).UnmarshalText([]byte(text)); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

const someNetrc = "# A comment\nmachine a.test\n  login user # Another\n  password \"a \\\"b\"\nmachine https://b.test:8443 account x password #token\n"

func TestNetrc(t *testing.T) {
	c, err := parseNetrc(someNetrc)
	for host, want := range map[Host]string{{"a.test", 443}: basic("user", `a "b`), {"b.test", 8443}: "Bearer #token", {"b.test", 443}: ""} {
		if got := c.authorization(host, false); got != want || c.authorization(host, true) != "" {
			t.Errorf("%v: got %q, want %q (%v)", host, got, want, err)
		}
	}
	for text, words := range map[string]string{
		"machine a.test password secret\ndefault password secret": "2: a default entry",
		"password secret":                                 "1: an entry starts with machine",
		"machine a.test password my secret":               "1: an entry is:",
		"machine a.test password \"secret":                "1: a quote",
		"\nmachine a.test login secret":                   "2: this machine has no password",
		"machine a.test password":                         "1: password has no value",
		"machine *.test password secret":                  "1: a machine is one host",
		"machine a.test password secret\nmachine A.test ": "2: this machine has an entry",
	} {
		if _, err := parseNetrc(text); err == nil || !strings.HasPrefix(err.Error(), words) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: got %v, want %q", text, err, words)
		}
	}
}

func FuzzHost(f *testing.F) {
	for _, text := range []string{"*.Example.com.", "10.0.0.5:8081", "[::ffff:1.2.3.4]:1", "::1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var h, again Host
		if h.UnmarshalText([]byte(text)) != nil {
			return
		}
		if err := again.UnmarshalText([]byte(h.String())); err != nil || again != h {
			t.Fatalf("%v is read back as %v: %v", h, again, err)
		}
	})
}

func FuzzNetrc(f *testing.F) {
	f.Add(someNetrc)
	f.Fuzz(func(t *testing.T, text string) {
		c, _ := parseNetrc(text)
		for _, m := range c.machines {
			if sent := c.authorization(m.host, m.plainHTTP); sent != m.authorization() || strings.ContainsAny(sent, "\r\n") || m.host.isPattern() {
				t.Fatalf("%v is sent %q", m.host, sent)
			}
		}
	})
}

func FuzzRedact(f *testing.F) {
	f.Add("https://user:password@a.test/path?query#fragment")
	f.Fuzz(func(t *testing.T, raw string) {
		shown := Redact(raw)
		if strings.ContainsAny(shown, "\r\n") {
			t.Fatalf("it shows %q", shown)
		}
		if u, err := url.Parse(raw); err == nil && u.Host != "" {
			if authority, _, _ := strings.Cut(strings.TrimPrefix(shown[strings.IndexByte(shown, '/')+1:], "/"), "/"); strings.Contains(authority, "@") {
				t.Fatalf("%q has a login", shown)
			}
		}
		if strings.Contains(raw, "?") && Redact(raw+"x") != shown && !strings.Contains(raw, "#") {
			t.Fatalf("%q depends on the query", shown)
		}
	})
}
