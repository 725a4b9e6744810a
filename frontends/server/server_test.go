package server_test

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
)

func say(text string) func(*server.Request) {
	return func(r *server.Request) { r.SendBytes("text/plain", []byte(text)) }
}

func count(r *server.Request) {
	n, err := io.Copy(io.Discard, r.Body())
	if err != nil {
		r.FailWith(err)
		return
	}
	r.SendBytes("text/plain", fmt.Append(nil, n))
}

func newBox(t *testing.T) *servertest.Box {
	box := servertest.New(t, 64*testbed.MiB)
	box.Server.Mount(
		server.Route{Frontend: "t", Rule: server.Anyone, Match: func(path []byte) bool { return bytes.HasSuffix(path, []byte("/x")) }, Handle: say("matched")},
		server.Route{Frontend: "t", Rule: server.Anyone, Prefix: "/fixed/", Handle: func(r *server.Request) { r.SendBytes("text/plain", r.Path) }},
		server.Route{Frontend: "t", Rule: server.Anyone, Path: "/count", MaxBodyBytes: testbed.MiB, Handle: count},
		server.Route{Frontend: "t", Rule: server.Anyone, Path: "/panic", Handle: func(*server.Request) { panic("bug") }},
	)
	return box
}

func TestFixedRoutesWinAndPathsStayRaw(t *testing.T) {
	box := newBox(t)
	box.Get("/any/x").Is(200, "matched")
	box.Get("/fixed/x").Is(200, "/fixed/x")
	box.Get("/fixed/a//b/../c%2Fd?q=1").Holds(200, []byte("/fixed/a//b/../c%2Fd"))
	box.Get("/nowhere").Is(404).Has("X-Content-Type-Options", "nosniff")
}

func TestUnknownPathsAre503UntilReady(t *testing.T) {
	s := server.New(newBox(t).Options)
	defer func() { testbed.Must(t, s.Shutdown(context.Background())) }()
	address, err := s.Listen("127.0.0.1:0")
	testbed.Must(t, err)
	client := servertest.NewClient(t, address.String())
	client.Get("/later").Is(503).Has("Retry-After", "1")
	s.Ready()
	client.Get("/later").Is(404)
}

func TestBodies(t *testing.T) {
	box := newBox(t)
	for _, size := range []int{0, 1, 8192, 8193, testbed.MiB} {
		body := make([]byte, size)
		box.Put("/count", body).Holds(200, fmt.Append(nil, size))
		box.Stream("PUT", "/count", io.MultiReader(bytes.NewReader(body))).Holds(200, fmt.Append(nil, size))
	}
	tooLarge := make([]byte, 3*testbed.MiB)
	box.Put("/count", tooLarge).Is(413, "1048576")
	box.Stream("PUT", "/count", io.MultiReader(bytes.NewReader(tooLarge))).Is(413)
	box.Put("/nowhere", tooLarge).Is(404)
}

func TestCutOffBodiesAre400(t *testing.T) {
	box := newBox(t)
	for name, rest := range map[string]string{
		"small":          "Content-Length: 100\r\n\r\nabc",
		"large":          "Content-Length: 50000\r\n\r\n" + strings.Repeat("a", 20000),
		"inside a chunk": "Transfer-Encoding: chunked\r\n\r\n10\r\nabc",
		"no last chunk":  "Transfer-Encoding: chunked\r\n\r\n3\r\nabc\r\n",
		"bad chunk size": "Transfer-Encoding: chunked\r\n\r\nzz\r\nabc\r\n0\r\n\r\n",
	} {
		if reply := box.Raw("PUT /count HTTP/1.1\r\nHost: h\r\n" + rest); !strings.HasPrefix(reply, "HTTP/1.1 400") {
			t.Errorf("%s: got %.80q", name, reply)
		}
	}
}

func TestExpectContinue(t *testing.T) {
	box := newBox(t)
	for length, want := range map[int]int{10: 100, 2 * testbed.MiB: 413} {
		conn := box.Dial()
		fmt.Fprintf(conn, "PUT /count HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", length)
		reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
		testbed.Must(t, err)
		if reply.StatusCode != want {
			t.Errorf("for %d bytes: got %d, want %d", length, reply.StatusCode, want)
		}
		testbed.Must(t, errors.Join(reply.Body.Close(), conn.Close()))
	}
}

func TestAPanicCostsOneRequest(t *testing.T) {
	box := newBox(t)
	box.Get("/panic").Is(500)
	box.Get("/any/x").Is(200)
}

func TestClientsCannotAddMetricLabels(t *testing.T) {
	box := newBox(t)
	box.Do("BREW", "/any/x", nil).Is(200)
	if page := box.Exported(); strings.Contains(page, "BREW") || !strings.Contains(page, `method="other",code="200"} 1`) {
		t.Fatal(page)
	}
}

func TestHTTP2IsHandedOnUnread(t *testing.T) {
	box := newBox(t)
	conn := box.Dial()
	for _, piece := range []string{"P", "RI * HTTP/2.0"} {
		_, err := io.WriteString(conn, piece)
		testbed.Must(t, err)
	}
	testbed.Must(t, conn.CloseWrite())
	accepted, err := box.Server.HTTP2().Accept()
	testbed.Must(t, err)
	defer accepted.Close()
	if got, err := io.ReadAll(accepted); string(got) != "PRI * HTTP/2.0" {
		t.Fatalf("got %q, %v", got, err)
	}
}

func TestARouteWithoutARuleIsRefused(t *testing.T) {
	box := newBox(t)
	defer func() {
		if recover() == nil {
			t.Fatal("it was mounted")
		}
	}()
	box.Server.Mount(server.Route{Frontend: "t", Path: "/new", Handle: say("secret")})
}

func TestAPanicInParallelWorkCostsOneRequest(t *testing.T) {
	box := newBox(t)
	box.Server.Mount(server.Route{Frontend: "t", Rule: server.Anyone, Path: "/many", Handle: func(*server.Request) {
		server.Parallel(50, func(int) { panic("bug") })
	}})
	box.Get("/many").Is(500)
}
