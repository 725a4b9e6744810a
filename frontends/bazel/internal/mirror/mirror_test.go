package mirror

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// A world is a resolver and a dialer that lead only to its own two servers on loopback.
// Whatever address is dialled, port 443 is the one with TLS, and any other the plain one.
type world struct {
	t             *testing.T
	plain, secure *httptest.Server
	network       Network

	mu       sync.Mutex
	dialled  []string
	requests []*http.Request
}

// These stand for public addresses, and are reserved for documentation.
const public, unreachable = "192.0.2.1", "2001:db8::1"

var names = map[string][]string{
	"a.test": {public}, "b.test": {public}, "x.y.b.test": {public}, "example.com": {public},
	"inside.test": {"10.0.0.5"}, "mapped.test": {"::ffff:10.0.0.5"}, "local.test": {"127.0.0.1"},
	"mixed.test": {"10.0.0.5", public}, "dual.test": {unreachable, public},
}

func newWorld(t *testing.T) *world {
	w := &world{t: t}
	w.plain, w.secure = httptest.NewServer(w), httptest.NewTLSServer(w) // Its certificate is for example.com.
	t.Cleanup(w.plain.Close)
	t.Cleanup(w.secure.Close)
	roots := x509.NewCertPool()
	roots.AddCert(w.secure.Certificate())
	w.network = Network{Resolve: resolve, Dial: w.dial, TLS: &tls.Config{RootCAs: roots}, Proxy: func(*http.Request) (*url.URL, error) { return nil, nil }}
	return w
}

func resolve(_ context.Context, _, name string) (addresses []netip.Addr, err error) {
	for _, address := range names[name] {
		addresses = append(addresses, netip.MustParseAddr(address))
	}
	return addresses, nil
}

func (w *world) dial(ctx context.Context, _, address string) (net.Conn, error) {
	w.mu.Lock()
	w.dialled = append(w.dialled, address)
	w.mu.Unlock()
	switch {
	case strings.Contains(address, unreachable):
		<-ctx.Done()
		return nil, ctx.Err()
	case strings.HasSuffix(address, ":443"):
		return net.Dial("tcp", w.secure.Listener.Addr().String())
	}
	return net.Dial("tcp", w.plain.Listener.Addr().String())
}

func (w *world) ServeHTTP(reply http.ResponseWriter, r *http.Request) {
	w.mu.Lock()
	w.requests = append(w.requests, r)
	w.mu.Unlock()
	var number int
	switch kind, rest, _ := strings.Cut(r.URL.Path[1:], "/"); kind {
	case "to":
		http.Redirect(reply, r, r.URL.RawQuery, http.StatusFound)
	case "hops":
		if _, _ = fmt.Sscan(rest, &number); number > 0 {
			http.Redirect(reply, r, fmt.Sprint("/hops/", number-1), http.StatusTemporaryRedirect)
		}
	case "status":
		_, _ = fmt.Sscan(rest, &number)
		reply.WriteHeader(number)
	case "gzip":
		reply.Header().Set("Content-Encoding", "gzip")
		_, _ = reply.Write(zipped)
	case "short":
		reply.Header().Set("Content-Length", "100")
	case "stall":
		if rest == "body" {
			reply.(http.Flusher).Flush()
		}
		<-r.Context().Done()
	default:
		fmt.Fprint(reply, "content")
	}
}

var zipped = func() []byte {
	var buffer bytes.Buffer
	w := gzip.NewWriter(&buffer)
	fmt.Fprint(w, "content")
	_ = w.Close()
	return buffer.Bytes()
}()

func (w *world) client(allowed, netrc string) *Client {
	var hosts []Host
	for word := range strings.FieldsSeq(allowed) {
		hosts = append(hosts, Host{})
		testbed.Must(w.t, hosts[len(hosts)-1].UnmarshalText([]byte(word)))
	}
	credentials, err := parseNetrc(netrc)
	testbed.Must(w.t, err)
	c := NewClient(hosts, credentials, w.network)
	w.t.Cleanup(c.CloseIdleConnections)
	return c
}

func download(c *Client, url string, header http.Header) ([]byte, error) {
	body, err := c.Open(context.Background(), url, header)
	if err != nil {
		return nil, err
	}
	defer body.Close()
	return io.ReadAll(body)
}

// sent returns a header of each request since the last call.
func (w *world) sent(name string) (values []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, r := range w.requests {
		values = append(values, r.Header.Get(name))
	}
	w.requests = nil
	return values
}

func failsWith(t *testing.T, err error, cause Cause, words string) {
	t.Helper()
	if own, ok := errors.AsType[*Error](err); !ok || own.Cause != cause || !strings.Contains(own.Text, words) || strings.Contains(own.Text, "secret") {
		t.Errorf("got %v, want %v saying %q, and no secret", err, cause, words)
	}
}

func TestOnlyAllowedHostsAndAddressesAreDialled(t *testing.T) {
	const unlisted, private = "is not in the box's --asset-allow", "has the private address"
	for _, c := range []struct{ allowed, url, dialled, refusal string }{
		{"", "http://a.test/", "", unlisted},
		{"a.test", "http://A.TEST.:81/", public + ":81", ""},
		{"a.test", "http://b.test/", "", unlisted},
		{"a.test", "http://a.test@b.test/", "", unlisted},
		{"a.test", "http://a.test.b.test/", "", unlisted},
		{"a.test:81", "http://a.test/", "", unlisted},
		{"a.test:80", "http://a.test/", public + ":80", ""},
		{"*.b.test", "http://x.y.b.test/", public + ":80", ""},
		{"*.b.test", "http://b.test/", "", unlisted},
		{"*.b.test", "http://xb.test/", "", unlisted},
		{"*.b.test", "http://*.b.test/", "", "no valid host"},
		{"k.test", "http://\u212a.test/", "", "no valid host"},
		{"*", "http://" + public + "/", public + ":80", ""},
		{"*", "http://10.0.0.5/", "", unlisted},
		{"10.*", "http://10.0.0.5/", "", unlisted},
		{"*", "http://[::ffff:10.0.0.5]/", "", unlisted},
		{"*", "file:///archive.tar", "", "only over http and https"},
		{"*", "http://a.test:secret/", "", "not a URL"},
		{"inside.test", "http://inside.test/", "", private},
		{"local.test", "http://local.test/", "", private},
		{"mapped.test", "http://mapped.test/", "", private},
		{"inside.test 10.0.0.5:81", "http://inside.test/", "", private},
		{"inside.test 10.0.0.5:80", "http://inside.test/", "10.0.0.5:80", ""},
		{"10.0.0.5", "http://inside.test/", "", unlisted},
		{"10.0.0.5", "http://10.0.0.5:81/", "10.0.0.5:81", ""},
		{"[fd00::5]:80", "http://[FD00:0::5]/", "[fd00::5]:80", ""},
		{"mixed.test", "http://mixed.test/", public + ":80", ""},
		{"a.test", "http://a.test/to?http://b.test/secret", public + ":80", "after a redirect to http://b.test, the host b.test:80 " + unlisted},
		{"*.test", "http://a.test/to?http://inside.test/", public + ":80", private},
		{"*", "http://a.test/to?ftp://a.test/", public + ":80", "only over http and https"},
		{"*", "https://example.com/to?http://a.test/secret", public + ":443", "from https to http://a.test"},
	} {
		t.Run(c.allowed+" "+c.url, func(t *testing.T) {
			w := newWorld(t)
			content, err := download(w.client(c.allowed, ""), c.url, nil)
			if c.refusal != "" {
				failsWith(t, err, Refused, c.refusal)
			} else if string(content) != "content" {
				t.Errorf("got %q, %v", content, err)
			}
			if got := strings.Join(w.dialled, " "); got != c.dialled {
				t.Errorf("dialled %q, want %q", got, c.dialled)
			}
		})
	}
}

func TestWhichAddressesArePublic(t *testing.T) {
	for want, addresses := range map[bool]string{
		true: "192.0.2.1 100.63.255.255 100.128.0.0 172.32.0.1 2001:db8::1 ::ffff:192.0.2.1 64:ff9b::c000:201",
		false: "127.0.0.1 127.9.9.9 0.0.0.0 0.1.2.3 10.1.1.1 172.16.0.1 192.168.1.1 169.254.1.1 100.64.0.1 100.127.255.255 224.0.0.1 255.255.255.255 " +
			":: ::1 fe80::1 fe80::1%eth0 fd00::1 fec0::1 ff02::1 ::ffff:127.0.0.1 ::7f00:1 64:ff9b::a00:1 2002:a00:1::",
	} {
		for address := range strings.FieldsSeq(addresses) {
			if isPublic(netip.MustParseAddr(address)) != want {
				t.Errorf("%s: want %v", address, want)
			}
		}
	}
}

func TestANameIsCheckedAtEachDial(t *testing.T) {
	w, answers := newWorld(t), []string{"a.test", "inside.test"}
	w.network.Resolve = func(ctx context.Context, network, _ string) ([]netip.Addr, error) {
		defer func() { answers = answers[1:] }()
		return resolve(ctx, network, answers[0])
	}
	c := w.client("a.test", "")
	_, err := download(c, "http://a.test/", nil)
	testbed.Must(t, err)
	_, err = download(c, "http://a.test:81/", nil)
	failsWith(t, err, Refused, "10.0.0.5")
}

func TestASilentAddressDoesNotHoldUpTheNext(t *testing.T) {
	_, err := download(newWorld(t).client("*", ""), "http://dual.test/", nil)
	testbed.Must(t, err)
}

func TestHeadersStayWithTheirHost(t *testing.T) {
	w := newWorld(t)
	c := w.client("*", "machine example.com password token\nmachine http://b.test login user password pass\nmachine http://b.test:82 password other")
	key, own := http.Header{"X-Key": {"k"}}, http.Header{"Authorization": {"own"}}
	for _, test := range []struct {
		url      string
		supplied http.Header
		name     string
		want     []string
	}{
		{"http://a.test/to?/file", key, "X-Key", []string{"k", "k"}},
		{"http://a.test/to?http://b.test/to?http://a.test/", key, "X-Key", []string{"k", "", ""}},
		{"http://b.test/to?http://x.y.b.test/", key, "X-Key", []string{"k", ""}},
		{"http://a.test/to?http://a.test:81/", key, "X-Key", []string{"k", ""}},
		{"http://example.com/to?https://example.com/", key, "X-Key", []string{"k", "k"}},
		{"http://example.com/to?https://example.com/", nil, "Authorization", []string{"", "Bearer token"}},
		{"http://a.test/to?http://b.test/to?http://x.y.b.test/", own, "Authorization", []string{"own", basic("user", "pass"), ""}},
		{"http://b.test:82/", nil, "Authorization", []string{"Bearer other"}},
		{"https://example.com/", own, "Authorization", []string{"own"}},
		{"http://u:p@a.test/to?http://a.test:81/", nil, "Authorization", []string{basic("u", "p"), ""}},
		{"http://a.test/", http.Header{"Proxy-Authorization": {"p"}}, "Proxy-Authorization", []string{""}},
		{"http://a.test/", http.Header{"Accept-Encoding": {"gzip"}}, "Accept-Encoding", []string{"identity"}},
	} {
		_, err := download(c, test.url, test.supplied)
		if got := w.sent(test.name); err != nil || !slices.Equal(got, test.want) {
			t.Errorf("%s: %s was %q, want %q (%v)", test.url, test.name, got, test.want, err)
		}
	}
	_, err := download(c, "http://example.com/status/401", nil)
	failsWith(t, err, Denied, "only for https")
}

func TestAnswers(t *testing.T) {
	c := newWorld(t).client("*", "")
	if content, err := download(c, "http://a.test/gzip", nil); !bytes.Equal(content, zipped) {
		t.Errorf("got %q, %v; want the bytes as they were sent", content, err)
	}
	_, err := download(c, "http://a.test/hops/10", nil)
	testbed.Must(t, err)
	for _, want := range []struct {
		url   string
		cause Cause
		words string
	}{
		{"http://a.test/hops/11", Refused, "more than 10 times"},
		{"http://a.test/status/404", Missing, "404 Not Found"},
		{"http://a.test/status/206", Missing, "206"},
		{"http://a.test/status/302", Missing, "without a valid Location"},
		{"http://a.test/status/403", Denied, "403 Forbidden"},
		{"http://a.test/status/503", Unreachable, "503"},
		{"http://a.test/short", Unreachable, "before the end"},
		{"http://nowhere.test/", Unreachable, "no address"},
		{"https://a.test/", Unreachable, "certificate"},
	} {
		_, err := download(c, want.url+"?secret", nil)
		failsWith(t, err, want.cause, want.words)
	}
}

func TestASilentServerIsGivenUp(t *testing.T) {
	w := newWorld(t)
	w.network.Silence = 50 * time.Millisecond
	for _, path := range []string{"header", "body"} {
		_, err := download(w.client("*", ""), "http://a.test/stall/"+path, nil)
		failsWith(t, err, TimedOut, "sent nothing for 50ms")
	}
}

func TestBehindAProxyOnlyTheHostRuleApplies(t *testing.T) {
	w := newWorld(t)
	w.network.Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: "10.0.0.9:3128"})
	c := w.client("inside.test", "")
	_, err := download(c, "http://inside.test/to?http://b.test/", nil)
	failsWith(t, err, Refused, "b.test:80 is not in")
	if !slices.Equal(w.dialled, []string{"10.0.0.9:3128"}) || len(w.requests) != 1 || w.requests[0].URL.Host != "inside.test" {
		t.Fatalf("dialled %q for %v", w.dialled, w.requests)
	}
}
