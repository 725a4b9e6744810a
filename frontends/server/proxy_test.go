package server

import (
	"net/netip"
	"strings"
	"testing"
)

var someProxies = TrustProxies(netip.MustParsePrefix("10.0.0.0/24"))

func TestClientOf(t *testing.T) {
	for _, c := range []struct {
		peer         string
		forwardedFor []string
		want         string
	}{
		{"10.0.0.1:5", nil, "10.0.0.1:5"},
		{"10.0.0.1:5", []string{"192.0.2.1"}, "192.0.2.1"},
		{"10.0.0.1:5", []string{"198.51.100.1, 192.0.2.1:80", "10.0.0.2"}, "192.0.2.1"},
		{"10.0.0.1:5", []string{"[2001:db8::1]:80"}, "2001:db8::1"},
		{"10.0.0.1:5", []string{"192.0.2.1, unknown"}, "10.0.0.1:5"},
		{"10.0.1.1:5", []string{"10.0.0.1"}, "10.0.1.1:5"},
	} {
		if got := someProxies.ClientOf(netip.MustParseAddrPort(c.peer), c.forwardedFor); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}

// A forwarded value ends up in URLs and in lines that users paste into a shell.
func FuzzForwardedForms(f *testing.F) {
	for _, seed := range []string{"HTTPS", "cache.example:8443", "[::1]:80", "/a/b%20c/", "x\n", "http\u017f", "/$(id)"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if (schemeForm.MatchString(text) || hostForm.MatchString(text) || prefixForm.MatchString(text)) &&
			strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' || strings.ContainsRune("\"'`$\\;&|<>()?#@", c) }) {
			t.Fatalf("%q is taken", text)
		}
	})
}

func FuzzProxyHeaders(f *testing.F) {
	f.Add("PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\nGET")
	f.Add("\r\n\r\n\x00\r\nQUIT\n\x21\x11\x00\x0c")
	f.Add("fe80::1%\"zone, 10.0.0.2")
	f.Fuzz(func(t *testing.T, text string) {
		// However the bytes arrive, the first answer is the final one.
		start := []byte(text[:min(len(text), maxProxyLineBytes)])
		final, _ := proxyHeaderBytes(start)
		for end := range start {
			if length, known := proxyHeaderBytes(start[:end+1]); known && length != final {
				t.Fatalf("%d bytes give %d, and all give %d", end+1, length, final)
			}
		}
		client := someProxies.ClientOf(netip.MustParseAddrPort("10.0.0.1:5"), []string{text})
		if address, err := netip.ParseAddr(client); client != "10.0.0.1:5" && (err != nil || address.Zone() != "") {
			t.Fatalf("got %q", client)
		}
	})
}
