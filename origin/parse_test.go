package origin

import (
	"bytes"
	"net/url"
	"path"
	"regexp"
	"strings"
	"testing"
	"time"
)

func TestBadAddresses(t *testing.T) {
	for text, words := range map[string]string{
		"bucket/prefix": "s3://bucket/prefix", "s3://host:9000/bucket": "endpoint=", "s3://b/a/../c": "segment",
		"s3://key:secret@b": "credentials", "s3://b?endpoint=http://key:secret@host": "credentials",
		"s3://b?endpoint=host:9000": "http://host:port", "s3://b?path-style=maybe": "true or false", "s3://b?regoin=x": `"regoin"`,
		"s3://b?layout=nginx": "bazel-remote", "s3://b?namespace=team": "only read", "ftp://user:secret@host": "credentials",
		"http://": "host:port", "http://user:1/secret@host": "hex digits", "http://user:1?secret@host": "hex digits", "http://user:1#secret@host": "hex digits",
		"http://user:secret": "host:port", "http://host/a/../b": "dot", "http://host/a b": "letters", "http://host?secret=secret": "ca, cert",
		"http://host?a=%secret": "%25", "https://host?cert=c": "together", "http://host?ca=c": "https://",
	} {
		if err := new(Address).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: got %v, want it to say %q", text, err, words)
		}
	}
}

func FuzzAddress(f *testing.F) {
	f.Add([]byte("s3://b/p/q/?endpoint=http://127.0.0.1:1/&region=r&path-style=true&profile=x"))
	f.Add([]byte("s3://b?layout=bazel-remote&namespace=team"))
	f.Add([]byte("https://user:p%2Fw@[::1]:8/a/~b/?ca=/c&cert=d&key=e&layout=bazel-remote"))
	f.Fuzz(func(t *testing.T, text []byte) {
		var first, second Address
		if first.UnmarshalText(text) != nil {
			return
		}
		if first.http.User, first.http.Password = "", ""; second.UnmarshalText([]byte(first.String())) != nil || first != second {
			t.Fatalf("%#v comes back as %#v", first, second)
		}
	})
}

var safeSegment = regexp.MustCompile(`^([A-Za-z0-9_=-][A-Za-z0-9_=.~-]{0,199})?$`)

func FuzzSegment(f *testing.F) {
	f.Add("a/b", "a=2fb")
	f.Add("..", strings.Repeat("é", 200))
	f.Fuzz(func(t *testing.T, a, b string) {
		if !safeSegment.MatchString(Segment(b)) || (a == b) != (Segment(a) == Segment(b)) || !strings.HasPrefix(Segment(a+b), SegmentStart(a)) {
			t.Fatalf("they become %q and %q", Segment(a), Segment(b))
		}
	})
}

func FuzzUpstreamPath(f *testing.F) {
	f.Add("linux/x64", "0a")
	f.Add("../admin", "0a")
	f.Add("=2e=2e", "../0a")
	f.Fuzz(func(t *testing.T, instance, hash string) {
		p, places := (&upstream{backing: &backing{}}).locate("instances/" + Segment(instance) + "/ac/" + hash)
		for _, at := range places {
			key, err := url.PathUnescape(at.key)
			if err != nil || p.instance != instance || key != instance+"/ac/"+hash || path.Clean("/"+key) != "/"+key || strings.ContainsAny(key, `%?#;\ `) {
				t.Fatalf("it becomes %+v, at %q", p, at.key)
			}
		}
	})
}

func FuzzVia(f *testing.F) {
	f.Add("0123456789abcdef,\r\nother")
	f.Fuzz(func(t *testing.T, header string) {
		store, ok := BoundStore{shared: &shared{viaName: "00000000000000ff"}}.Via(header)
		if _, again := store.Via(store.route()); ok && (again || !regexp.MustCompile(`^([0-9a-f]{16},){0,7}0{14}ff$`).MatchString(store.route())) {
			t.Fatalf("it goes on as %q", store.route())
		}
	})
}

func FuzzEntry(f *testing.F) {
	f.Add((&entry{target: target{path: "kv/k"}, tenant: "team", written: time.Unix(1, 2)}).encode())
	f.Fuzz(func(t *testing.T, meta []byte) {
		if e := new(entry); e.decode(meta) && !bytes.Equal(e.encode(), meta) {
			t.Fatalf("it comes back as %+v", e)
		}
	})
}

func FuzzStaleKeys(f *testing.F) {
	f.Add(make([]byte, 2*staleKeyBytes+1))
	f.Fuzz(func(t *testing.T, data []byte) {
		var set staleSet
		if set.merge(decodeStale(data), 2); len(decodeStale(data)) != len(data)/staleKeyBytes || len(set.times) > 3 || set.unswept() > 2 {
			t.Fatalf("%d bytes make %v", len(data), set.times)
		}
	})
}

func FuzzVersion(f *testing.F) {
	f.Add(Version{ObjectBytes: 5, Bucket: "b", ETag: `"e"`}.encode())
	f.Fuzz(func(t *testing.T, meta []byte) {
		if v, sound := decodeVersion(meta); sound && v.Modified.Unix() >= 0 && !bytes.Equal(v.encode(), meta) {
			t.Fatalf("it comes back as %+v", v)
		}
	})
}
