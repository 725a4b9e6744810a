package server_test

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"testing"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/frontends/server"
	"rackcache/frontends/server/internal/splice"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/pagecache"
)

// sharingMemory is about the least that gives a RAM tier which sockets can send from.
const sharingMemory = 176 * testbed.MiB

var numbers = &origin.Space{Namespace: pagecache.NewNamespace("numbers")}

// A splicingBox serves /N, which is the content with seed N, and /N/gathered, which is that after a prefix.
type splicingBox struct{ *servertest.Box }

func newSplicingBox(t *testing.T) splicingBox {
	if !splice.Works() {
		testbed.Lacks(t, "vmsplice")
	}
	device := faulty.New(192*testbed.MiB, 1)
	testbed.Must(t, pagecache.Format(device, device.Size()))
	box := servertest.OpenWithMemory(t, device, sharingMemory)
	box.Mount(server.Route{Frontend: "t", Rule: server.Anyone, Prefix: "/", Handle: func(r *server.Request) {
		name, gathered := bytes.CutSuffix(r.Path[1:], []byte("/gathered"))
		object, err := r.Store.Get(r.Context(), numbers.Key(name))
		if err == nil && gathered {
			err = r.SendGathered(server.Octets, 2*int64(len(affix))+object.Size(), framed{object, r.Header("Suffix") != nil})
		} else if err == nil {
			err = r.SendObject(object, r.Header("Range"))
		}
		if err != nil {
			r.FailWith(err)
		}
	}})
	return splicingBox{box}
}

const affix = "affix"

// framed is an object between two affixes, or after both.
type framed struct {
	*pagecache.Object
	suffix bool
}

func (f framed) WriteTo(w io.Writer) (int64, error) {
	before, after := affix+affix, ""
	if f.suffix {
		before, after = affix, affix
	}
	reader := f.NewReader(0, f.Size())
	defer reader.Close()
	_, _ = io.WriteString(w, before)
	n, err := reader.WriteTo(w)
	if after != "" {
		_, _ = io.WriteString(w, after)
	}
	return n + 2*int64(len(affix)), err
}

// storeHot stores content and reads it twice, after which the RAM tier keeps it as long as anything.
func (b splicingBox) storeHot(seed int, content []byte) {
	store, key := b.Store.Bind(b.T.Context(), origin.Caller{}), numbers.Key([]byte(strconv.Itoa(seed)))
	testbed.Must(b.T, store.Put(key, nil, content))
	for range 2 {
		object, err := store.Get(b.T.Context(), key)
		testbed.Must(b.T, err)
		reader := object.NewReader(0, object.Size())
		_, err = reader.WriteTo(io.Discard)
		_, _ = reader.Close(), object.Close()
		testbed.Must(b.T, err)
	}
}

type stalledReader struct {
	*net.TCPConn
	seed, size int
	response   *http.Response
}

// stall asks for a hot object, and reads no more than the header.
func (b splicingBox) stall(seed, size int) stalledReader {
	b.storeHot(seed, testbed.Content(seed, size))
	conn := b.Dial()
	_, err := fmt.Fprintf(conn, "GET /%d HTTP/1.1\r\nHost: box\r\n\r\n", seed)
	testbed.Must(b.T, err)
	response, err := http.ReadResponse(bufio.NewReaderSize(conn, 256), nil)
	testbed.Must(b.T, err)
	b.T.Cleanup(func() { _, _ = conn.Close(), response.Body.Close() })
	return stalledReader{conn, seed, size, response}
}

func (r stalledReader) finish(t *testing.T) {
	body, err := io.ReadAll(r.response.Body)
	if err != nil || !bytes.Equal(body, testbed.Content(r.seed, r.size)) {
		t.Errorf("the reader of %d bytes got %d, which are not its own, and %v", r.size, len(body), err)
	}
}

func (b splicingBox) awaitNoShares() {
	testbed.Eventually(b.T, "no socket holds any of the tier", func() bool { return b.Local.Stats().SharedBytes == 0 })
}

func TestStalledReadersGetTheirOwnBytesAndHoldABoundedPartOfTheTier(t *testing.T) {
	box := newSplicingBox(t)
	// These bodies fit the readers' buffers. They are acknowledged, so the tier reuses their frames.
	var readers []stalledReader
	for seed := range 8 {
		readers = append(readers, box.stall(seed, 72*testbed.KiB))
	}
	box.awaitNoShares()
	filler := testbed.Content(-1, 4*testbed.MiB)
	box.storeHot(-1, filler) // Or the next objects would pin the frame that those are in.
	// These wait in the box's sockets, and together they would take over half of the tier.
	for seed := range 24 {
		readers = append(readers, box.stall(100+seed, 3*testbed.MiB))
	}
	for range 5 * sharingMemory / len(filler) {
		box.storeHot(-1, filler)
		if shared := box.Local.Stats().SharedBytes; shared == 0 || shared > sharingMemory/3 {
			t.Fatalf("sockets hold %d bytes of a tier of under %d", shared, sharingMemory)
		}
	}
	for i, reader := range readers {
		if i < 16 {
			reader.finish(t)
		} else {
			testbed.Must(t, reader.Close()) // With bytes unread, this is a reset.
		}
	}
	box.awaitNoShares()
}

func TestSplicedResponsesKeepTheirPlaceOnTheConnection(t *testing.T) {
	box := newSplicingBox(t)
	small, large := testbed.Content(1, 128*testbed.KiB), testbed.Content(2, 5*testbed.MiB+1)
	box.storeHot(1, small)
	box.storeHot(2, large)
	exchanges := []struct {
		method, target, header string
		want                   []byte
	}{
		{"GET", "/1", "", small},
		{"GET", "/1", "Range: bytes=5-9\r\n", small[5:10]},
		{"GET", "/2", "", large},
		{"HEAD", "/2", "", nil},
		{"GET", "/2", "Range: bytes=4097-3000000\r\n", large[4097:3000001]},
		{"GET", "/1/gathered", "", append([]byte(affix+affix), small...)},
		{"GET", "/1/gathered", "Suffix: yes\r\n", append(append([]byte(affix), small...), affix...)},
		{"GET", "/2/gathered", "Connection: close\r\n", append([]byte(affix+affix), large...)},
	}
	var pipelined []byte
	for _, e := range exchanges {
		pipelined = fmt.Appendf(pipelined, "%s %s HTTP/1.1\r\nHost: box\r\n%s\r\n", e.method, e.target, e.header)
	}
	conn := box.Dial()
	_, err := conn.Write(pipelined)
	testbed.Must(t, err)
	responses := bufio.NewReader(conn)
	for _, e := range exchanges {
		response, err := http.ReadResponse(responses, &http.Request{Method: e.method})
		testbed.Must(t, err)
		body, err := io.ReadAll(response.Body)
		if _ = response.Body.Close(); err != nil || !bytes.Equal(body, e.want) {
			t.Fatalf("%s %s with %q: got %d bytes and %v, want %d", e.method, e.target, e.header, len(body), err, len(e.want))
		}
	}
	if rest, err := io.ReadAll(responses); len(rest) > 0 || err != nil {
		t.Fatalf("after the last response came %d bytes and %v", len(rest), err)
	}
}
