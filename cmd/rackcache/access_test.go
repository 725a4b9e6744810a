package main

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/reflect/protoregistry"
	"google.golang.org/protobuf/types/known/emptypb"

	"rackcache/blockdev/testbed"
	"rackcache/origin/origintest"
)

type logins struct{ path, reader, writer, admin, confined string }

func newLogins(t *testing.T) logins {
	path := filepath.Join(t.TempDir(), "auth")
	add := func(name string, flags ...string) string {
		return strings.TrimSuffix(succeeds(t, append([]string{"token", "add", name, "--auth-file", path}, flags...)...), "\n")
	}
	return logins{path, add("laptop", "--role=read"), add("ci", "--role=write"), add("operator", "--role=admin"), add("guest", "--role=admin", "--namespace=guests")}
}

func bearer(token string) string { return "Authorization: Bearer " + token }

func thrift(request string) string { return "\x00\x00\x00" + string(rune(len(request))) + request }

const (
	twirp      = "/twirp/github.actions.results.api.v1.CacheService/"
	someAction = "/ac/0000000000000000000000000000000000000000000000000000000000000000"
)

// requests has every route. Each needs that many of: read, write, admin.
var requests = []struct {
	needs              int
	method, path, body string
}{
	{0, "GET", "/healthz", ""}, {0, "GET", "/readyz", ""}, {0, "GET", "/status.php", ""},
	{1, "GET", "/", ""}, {1, "GET", "/status", ""}, {1, "GET", "/stats", ""}, {1, "GET", "/metrics", ""},
	{3, "GET", "/debug/pprof/heap", ""}, {3, "DELETE", "/purge/kv/k", ""}, {3, "GET", "/purge?writer=w", ""}, {3, "DELETE", "/purge?writer=w", ""},
	{1, "GET", "/status/builds", ""}, {1, "GET", "/status/entry?path=/kv/k", ""}, {1, "GET", "/status/usage", ""}, {1, "GET", "/status/history", ""},
	{1, "GET", someAction, ""}, {2, "PUT", "/i" + someAction, ""}, {1, "HEAD", cas(nil), ""}, {2, "PUT", cas(nil), ""},
	{1, "GET", "/fetch/b/o", ""},
	{1, "GET", "/artifacts/key/00", ""}, {2, "PUT", "/p/artifacts/key", ""},
	{1, "POST", "/hybrid_thrift", thrift(`{"type":100}`)}, {1, "POST", "/hybrid_thrift", thrift(`{"type":109}`)},
	{2, "POST", "/hybrid_thrift", thrift(`{"type":101}`)}, {2, "POST", "/hybrid_thrift", thrift(`{"type":105}`)},
	{2, "POST", "/hybrid_thrift", thrift(`{"type":108}`)}, {2, "POST", "/hybrid_thrift", thrift(`{"type":110}`)},
	{2, "POST", "/hybrid_thrift", thrift(`{"type":111}`)},
	{1, "GET", "/_apis/artifactcache/cache?keys=k&version=v", ""}, {1, "GET", "/p/_apis/artifactcache/caches", ""},
	{2, "POST", "/_apis/artifactcache/caches", "{}"}, {2, "PATCH", "/_apis/artifactcache/caches/1", ""}, {2, "POST", "/_apis/artifactcache/caches/1", ""},
	{1, "POST", twirp + "GetCacheEntryDownloadURL", "{}"}, {2, "POST", twirp + "CreateCacheEntry", "{}"}, {2, "POST", twirp + "FinalizeCacheEntryUpload", "{}"},
	{4, "PUT", "/upload/1", ""}, {4, "GET", "/download/00/1.tgz", ""},
	{1, "GET", "/kv/k", ""}, {1, "PROPFIND", "/kv", ""}, {2, "PUT", "/kv/k", ""}, {2, "DELETE", "/kv/k", ""}, {2, "MKCOL", "/kv/d/", ""},
	{1, "GET", "/v8/artifacts/h", ""}, {1, "POST", "/v8/artifacts", "{}"}, {2, "PUT", "/v8/artifacts/h", ""},
	{1, "GET", "/v2/user", ""}, {1, "GET", "/v2/teams", ""},
	{1, "GET", "/v1/cache/h", ""}, {2, "PUT", "/v1/cache/h", ""},
}

func TestEveryRouteHasItsRule(t *testing.T) {
	l := newLogins(t)
	b := serve(t, "--auth-file", l.path, "--access-log")
	for role, token := range []string{"wrong", l.reader, l.writer, l.admin} {
		for _, r := range requests {
			reply := b.Do(r.method, r.path, []byte(r.body), bearer(token), "X-Thrift-Protocol: simple_json")
			text := string(reply.Body)
			refused := reply.Status == 401 || reply.Status == 403 || r.path == "/hybrid_thrift" && (strings.Contains(text, "token or password") || strings.Contains(text, "may not"))
			refused = refused || strings.Contains(text, `"message":"cache write denied:`)
			if refused != (role < r.needs) || text == "no such route\n" {
				t.Errorf("%s %s %s with role %d: got %d %.100s", r.method, r.path, r.body, role, reply.Status, text)
			}
		}
	}
	b.Get("/v1/cache/h").Is(401).Has("Content-Type", "text/plain").Has("WWW-Authenticate", `Basic realm="rackcache"`)
	b.Put("/v8/artifacts/h", nil, bearer(l.reader)).Is(403, `{"error":{"code":"forbidden"`)

	var created struct {
		URL string `json:"signed_upload_url"`
	}
	testbed.Must(t, json.Unmarshal(b.Do("POST", twirp+"CreateCacheEntry", []byte(`{"key":"k","version":"v"}`), bearer(l.writer)).Is(200).Body, &created))
	b.Put(created.URL, nil).Is(201)
	b.Get("/kv/%0Alevel=ERROR", bearer(l.reader)).Is(404)
	shown := string(b.Get("/metrics", bearer(l.reader)).Body) + string(b.Get("/status", bearer(l.reader)).Body)
	b.stop()
	says(t, b.log.String(), `login=ci method=PUT path=/kv/k status=201`, "path=/upload/")
	for _, secret := range []string{l.writer[len(l.writer)-20:], created.URL[len(created.URL)-20:], "\nlevel=ERROR"} {
		if strings.Contains(b.log.String()+shown, secret) {
			t.Errorf("%q is shown", secret)
		}
	}
}

func dialGRPC(t *testing.T, address string, security credentials.TransportCredentials, options ...grpc.DialOption) *grpc.ClientConn {
	conn, err := grpc.NewClient("passthrough:///"+address, append(options, grpc.WithTransportCredentials(security), grpc.WithNoProxy())...)
	testbed.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func withToken(t *testing.T, token string) context.Context {
	return metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+token)
}

// The methods come from the protocols' own descriptors, so a new one cannot be missed.
func TestEveryRPCHasItsRule(t *testing.T) {
	l := newLogins(t)
	conn, checked := dialGRPC(t, serve(t, "--auth-file", l.path).Address, insecure.NewCredentials()), 0
	writes := " UpdateActionResult BatchUpdateBlobs SpliceBlob Write QueryWriteStatus "
	for file := range protoregistry.GlobalFiles.RangeFiles {
		for i := range file.Services().Len() {
			service := file.Services().Get(i)
			for j := range service.Methods().Len() {
				call := func(token string) codes.Code {
					return status.Code(invoke(withToken(t, token), conn, service.Methods().Get(j)))
				}
				name := string(service.Methods().Get(j).Name())
				if call(l.writer) == codes.Unimplemented {
					continue
				}
				checked++
				if (call("wrong") == codes.Unauthenticated) != (service.Name() != "Health") ||
					(call(l.reader) == codes.PermissionDenied) != strings.Contains(writes, " "+name+" ") || call(l.writer) == codes.PermissionDenied {
					t.Errorf("%s: got %v, %v and %v", name, call("wrong"), call(l.reader), call(l.writer))
				}
			}
		}
	}
	offered, err := repb.NewCapabilitiesClient(conn).GetCapabilities(withToken(t, l.reader), &repb.GetCapabilitiesRequest{})
	if checked < 16 || err != nil || offered.GetCacheCapabilities().GetActionCacheUpdateCapabilities().GetUpdateEnabled() {
		t.Fatalf("%d methods were checked, and a reader is offered %v (%v)", checked, offered, err)
	}
}

func invoke(ctx context.Context, conn *grpc.ClientConn, method protoreflect.MethodDescriptor) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := conn.NewStream(ctx, &grpc.StreamDesc{ServerStreams: true}, "/"+string(method.Parent().FullName())+"/"+string(method.Name()))
	if err != nil {
		return err
	}
	_ = stream.SendMsg(&emptypb.Empty{}) // The status comes with the reply.
	return stream.RecvMsg(&emptypb.Empty{})
}

func TestCIWritesAndLaptopsRead(t *testing.T) {
	l := newLogins(t)
	b := serve(t, "--auth-file", l.path, "--anonymous", "read")
	b.Put("/kv/k", []byte("v")).Is(401)
	b.Put("/v1/cache/k", []byte("v")).Is(403)
	b.Put("/v1/cache/k", []byte("v"), bearer("")).Is(403)
	b.Get("/v1/cache/k", bearer("")).Is(404)
	b.Get("/v1/cache/k", bearer("wrong")).Is(401)
	b.Put("/kv/k", []byte("v"), bearer(l.writer)).Is(201)
	b.Get("/kv/k").Holds(200, []byte("v"))
	b.Get("/_apis/artifactcache/cache?keys=k&version=v").Is(401)

	conn := b.Dial()
	succeeds(t, "token", "revoke", "ci", "--auth-file", l.path)
	b.signal(syscall.SIGHUP)
	b.awaitLog("msg=reloaded")
	b.HTTP.Transport = &http.Transport{DialContext: func(context.Context, string, string) (net.Conn, error) { return conn, nil }}
	b.Put("/kv/k", nil, bearer(l.writer)).Is(401)
	if list := succeeds(t, "token", "list", "--auth-file", l.path); strings.Contains(list, "ci ") || !strings.Contains(list, "admin  guests") {
		t.Fatal(list)
	}
}

func TestOpenWritesBeyondLoopbackAreWarnedOf(t *testing.T) {
	var open, closed settings
	closed.Access.AuthFile = "auth"
	if !open.isOpenToAll(net.IPv6unspecified) || open.isOpenToAll(net.IPv6loopback) || closed.isOpenToAll(net.IPv4zero) {
		t.Fatal("the warning is for the wrong boxes")
	}
}

func TestNamespacesAndPurging(t *testing.T) {
	l, s3, value := newLogins(t), origintest.New(t, "cache", "videos"), []byte("value")
	b := awaitReady(launch(t, command(origintest.Variables(s3.URL), "--listen", "127.0.0.1:0", "--memory", "128MiB", "--auth-file", l.path, "--origin", "s3://cache")))
	for _, path := range []string{cas(value), "/i" + someAction, "/kv/k", "/v8/artifacts/h?slug=team", "/v1/cache/h"} {
		if reply := b.Put(path, value, bearer(l.confined)); reply.Status/100 != 2 {
			t.Fatal(path, reply.Status)
		}
		b.Get(path, bearer(l.admin)).Is(404)
		b.Do("DELETE", "/purge"+path, nil, bearer(l.admin)).Is(404, "nothing was purged")
		b.Get(path, bearer(l.confined)).Holds(200, value)
		b.Do("DELETE", "/purge"+path, nil, bearer(l.confined)).Is(204)
		b.Get(path, bearer(l.confined)).Is(404)
	}
	b.Put("/kv/k", value, bearer(l.confined)).Is(201)
	b.Do("DELETE", "/purge/kv/k?namespace=other", nil, bearer(l.confined)).Is(403)
	b.Do("DELETE", "/purge/kv/k?namespace=guests", nil, bearer(l.admin)).Is(204)
	b.Get("/kv/k", bearer(l.confined)).Is(404)
	b.Get("/debug/pprof/heap", bearer(l.confined)).Is(403)
	b.Do("DELETE", "/purge/status", nil, bearer(l.admin)).Is(400)

	const lookup = "/_apis/artifactcache/cache?keys=k&version=v"
	b.Do("POST", twirp+"CreateCacheEntry", []byte(`{"key":"k","version":"v"}`), bearer(l.confined)).Is(200, "ns=guests")
	b.Do("POST", twirp+"FinalizeCacheEntryUpload", []byte(`{"key":"k","version":"v"}`), bearer(l.confined)).Is(200, `"ok":true`)
	b.Get(lookup, bearer(l.admin)).Is(204)
	b.Get(lookup, bearer(l.confined)).Is(200)
	b.awaitBuckets(bearer(l.admin))
	b.Do("DELETE", "/purge"+lookup, nil, bearer(l.confined)).Is(204)
	b.Get(lookup, bearer(l.confined)).Is(204)

	for _, content := range []string{"old", "new"} {
		s3.Put("videos", "v", []byte(content))
		b.Do("DELETE", "/purge/fetch/videos/v", nil, bearer(l.admin)).Is(204)
		b.Get("/fetch/videos/v", bearer(l.reader), "Range: bytes=0-9").Holds(206, []byte(content))
	}
	b.stop()
	if keys := s3.Keys("cache"); len(keys) != 1 || !strings.HasPrefix(keys[0], "namespaces/guests/actions/index/") {
		t.Fatal(keys)
	}
}

// writeCertificate makes one that is its own authority, for servers and clients.
func writeCertificate(t *testing.T, path string) tls.Certificate {
	return writeCertificateUntil(t, path, time.Now().AddDate(1, 0, 0))
}

func writeCertificateUntil(t *testing.T, path string, end time.Time) tls.Certificate {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testbed.Must(t, err)
	template := &x509.Certificate{NotAfter: end, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, DNSNames: []string{"test"}}
	signed, signError := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyError := x509.MarshalPKCS8PrivateKey(key)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: signed}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})...)
	certificate, err := tls.X509KeyPair(text, text)
	testbed.Must(t, errors.Join(signError, keyError, err, os.WriteFile(path, text, 0o600)))
	return certificate
}

func TestTLSOnOnePortWithClientCertificates(t *testing.T) {
	ours, theirs := filepath.Join(t.TempDir(), "server.pem"), filepath.Join(t.TempDir(), "client.pem")
	served, client := writeCertificate(t, ours), writeCertificate(t, theirs)
	b := serve(t, "--tls-cert", ours, "--tls-key", ours, "--tls-client-ca", theirs)
	b.URL = "https://" + b.Address
	connect := func(shown ...tls.Certificate) (*grpc.ClientConn, error) {
		config := &tls.Config{RootCAs: x509.NewCertPool(), Certificates: shown}
		config.RootCAs.AddCert(served.Leaf)
		b.HTTP.Transport = &http.Transport{TLSClientConfig: config.Clone(), ForceAttemptHTTP2: true}
		conn := dialGRPC(t, b.Address, credentials.NewTLS(config))
		_, err := repb.NewCapabilitiesClient(conn).GetCapabilities(t.Context(), &repb.GetCapabilitiesRequest{})
		return conn, err
	}
	if _, err := connect(); err == nil {
		t.Fatal("a client without a certificate was served")
	}
	before, err := connect(client)
	testbed.Must(t, err)
	b.Get("/status").Is(200, "grpcs://")

	served = writeCertificate(t, ours)
	b.signal(syscall.SIGHUP)
	b.awaitLog("msg=reloaded")
	b.Get("/readyz").Is(200)
	_, oldError := repb.NewCapabilitiesClient(before).GetCapabilities(t.Context(), &repb.GetCapabilitiesRequest{})
	_, newError := connect(client)
	testbed.Must(t, errors.Join(oldError, newError))
}
