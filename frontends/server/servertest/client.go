package servertest

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// A Client talks HTTP/1.1 to one address, and ends the test if it cannot.
type Client struct {
	T       testing.TB
	HTTP    *http.Client
	Address string
	URL     string
}

// NewClient returns a client that follows no redirect and uses no proxy.
func NewClient(t testing.TB, address string) Client {
	return Client{T: t, Address: address, URL: "http://" + address, HTTP: &http.Client{
		Transport:     &http.Transport{DisableCompression: true, MaxIdleConnsPerHost: 64},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// A Reply is a whole response.
type Reply struct {
	t       testing.TB
	request string
	Status  int
	Header  http.Header
	Trailer http.Header
	Body    []byte
	// Cut is why the body ended early, or nil.
	Cut error
}

// Do sends a request to a path, or to a whole URL. Headers are "Name: value".
func (c Client) Do(method, target string, body []byte, headers ...string) Reply {
	c.T.Helper()
	return c.Stream(method, target, bytes.NewReader(body), headers...)
}

// Stream is Do for a body that, unless net/http knows its length, goes in chunks.
func (c Client) Stream(method, target string, body io.Reader, headers ...string) Reply {
	c.T.Helper()
	if strings.HasPrefix(target, "/") {
		target = c.URL + target
	}
	request, err := http.NewRequest(method, target, body)
	testbed.Must(c.T, err)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Add(name, value)
	}
	response, err := c.HTTP.Do(request)
	testbed.Must(c.T, err)
	defer response.Body.Close()
	reply := Reply{t: c.T, request: method + " " + target, Status: response.StatusCode, Header: response.Header}
	reply.Body, reply.Cut = io.ReadAll(response.Body)
	reply.Trailer = response.Trailer
	return reply
}

// Get is Do for GET.
func (c Client) Get(target string, headers ...string) Reply {
	c.T.Helper()
	return c.Do(http.MethodGet, target, nil, headers...)
}

// Put is Do for PUT.
func (c Client) Put(target string, body []byte, headers ...string) Reply {
	c.T.Helper()
	return c.Do(http.MethodPut, target, body, headers...)
}

// Dial opens a bare connection, which lasts as long as the test.
func (c Client) Dial() *net.TCPConn {
	c.T.Helper()
	conn, err := net.Dial("tcp", c.Address)
	testbed.Must(c.T, err)
	testbed.Must(c.T, conn.SetDeadline(time.Now().Add(time.Minute)))
	c.T.Cleanup(func() { _ = conn.Close() })
	return conn.(*net.TCPConn)
}

// Raw sends bytes and then nothing more, and returns all that comes back.
func (c Client) Raw(request string) string {
	c.T.Helper()
	conn := c.Dial()
	_, err := io.WriteString(conn, request)
	testbed.Must(c.T, err)
	testbed.Must(c.T, conn.CloseWrite())
	reply, _ := io.ReadAll(conn) // A reset after the reply is fair.
	return string(reply)
}

// Is ends the test unless the reply has that status, and its body all those words.
func (r Reply) Is(status int, words ...string) Reply {
	r.t.Helper()
	if r.Status != status || r.Cut != nil {
		r.t.Fatalf("%.200s: got %d %.300q (%v), want %d", r.request, r.Status, r.Body, r.Cut, status)
	}
	for _, word := range words {
		if !bytes.Contains(r.Body, []byte(word)) {
			r.t.Fatalf("%.200s: got %.2000q, want it to say %q", r.request, r.Body, word)
		}
	}
	return r
}

// Holds ends the test unless the reply has that status and exactly that body.
func (r Reply) Holds(status int, body []byte) Reply {
	r.t.Helper()
	if !bytes.Equal(r.Is(status).Body, body) {
		r.t.Fatalf("%.200s: got %d bytes %.60q, want %d bytes %.60q", r.request, len(r.Body), r.Body, len(body), body)
	}
	return r
}

// Has ends the test unless the reply has that header.
func (r Reply) Has(name, value string) Reply {
	r.t.Helper()
	if got := r.Header.Get(name); got != value {
		r.t.Fatalf("%.200s: %s is %q, want %q", r.request, name, got, value)
	}
	return r
}
