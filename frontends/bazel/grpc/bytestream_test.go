package grpc_test

import (
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/sha512"
	"fmt"
	"strings"
	"testing"
	"time"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/zeebo/blake3"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/codes"

	"rackcache/blockdev/testbed"
)

const (
	plainUpload = "main/x/uploads/u/blobs"
	zstdUpload  = "uploads/u/compressed-blobs/zstd"
)

func TestAnyBlobReadsPlainOrCompressed(t *testing.T) {
	b := newBox(t)
	for _, size := range []int{1, 4000, 40_000, 70_000, 5*mib + 3} {
		plain, packed := testbed.Content(1, size), bytes.Repeat([]byte{7}, size)
		b.write(named(plainUpload, plain)+"/extra/words", 0, plain, size)
		b.write(named(zstdUpload, packed), 0, b.compress(packed), len(b.compress(packed)))
		for _, blob := range [][]byte{plain, packed} {
			for _, offset := range []int{0, size / 2, size} {
				b.reads(named("other/blobs", blob), offset, 0, blob[offset:])
				b.reads(named("blobs", blob), offset, 9, blob[offset:min(offset+9, size)])
				b.reads(named("compressed-blobs/zstd", blob), offset, 0, blob[offset:])
			}
			b.Get("/cas/"+digest(blob).GetHash()).Holds(200, blob)
		}
	}
}

func TestTheEmptyBlobAlwaysExists(t *testing.T) {
	b := newBox(t)
	b.reads(named("blobs", nil), 0, 0, nil)
	b.reads(named("compressed-blobs/zstd", nil), 0, 0, nil)
	b.write(named(plainUpload, nil), 0, nil, 0)
}

func TestDuplicatesAreAnsweredEarly(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, mib)
	b.store(blob)
	for kind, want := range map[string]int{plainUpload: mib, zstdUpload: -1} {
		reply := &bytestream.WriteResponse{}
		testbed.Must(t, b.begin(pieces(named(kind, blob), 0, blob[:10], 10)).RecvMsg(reply))
		if committed, complete := b.query(named(kind, blob)); int(reply.GetCommittedSize()) != want || committed != mib || !complete {
			t.Errorf("%s: the reply says %v and the query %d, %v", kind, reply, committed, complete)
		}
	}
}

func TestDigestFunctions(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 100_000)
	for _, hash := range []string{
		fmt.Sprintf("blake3/%x", blake3.Sum256(blob)), fmt.Sprintf("%x", sha1.Sum(blob)),
		fmt.Sprintf("%x", sha512.Sum384(blob)), fmt.Sprintf("%x", sha512.Sum512(blob)),
	} {
		name := fmt.Sprintf("blobs/%s/%d", hash, len(blob))
		_, err := b.read(name, 0, 0)
		b.fails(err, codes.NotFound, "")
		b.write("uploads/u/"+name, 0, blob, len(blob))
		b.reads(name, 0, 0, blob)
	}
	_, err := b.read(fmt.Sprintf("blobs/sha256/%x/%d", blake3.Sum256(blob), len(blob)), 0, 0)
	b.fails(err, codes.NotFound, "")
}

func TestBadReads(t *testing.T) {
	b := newBox(t)
	blob := []byte("ten bytes.")
	b.store(blob)
	hash := digest(blob).GetHash()
	for _, c := range []struct {
		name          string
		offset, limit int
		code          codes.Code
		words         string
	}{
		{named("blobs", blob), -1, 0, codes.OutOfRange, "read_offset"},
		{named("blobs", blob), 11, 0, codes.OutOfRange, "read_offset"},
		{named("blobs", blob), 0, -1, codes.InvalidArgument, "read_limit"},
		{named("compressed-blobs/zstd", blob), 0, 1, codes.InvalidArgument, "read_limit"},
		{named("compressed-blobs/deflate", blob), 0, 0, codes.InvalidArgument, "zstd"},
		{named("blobs/sha256tree", blob), 0, 0, codes.InvalidArgument, "SHA256TREE"},
		{named(plainUpload, blob), 0, 0, codes.InvalidArgument, "upload"},
		{"blobs/" + hash + "/9", 0, 0, codes.NotFound, hash},
		{"blobs/" + hash + "/-1", 0, 0, codes.InvalidArgument, "size"},
		{"blobs/" + hash, 0, 0, codes.InvalidArgument, "size"},
		{"blobs/" + strings.ToUpper(hash) + "/10", 0, 0, codes.InvalidArgument, "lowercase"},
		{"", 0, 0, codes.InvalidArgument, "resource name"},
	} {
		_, err := b.read(c.name, c.offset, c.limit)
		b.fails(err, c.code, c.words)
	}
}

func TestBadWritesStoreNothing(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 1000)
	name, zstdName := named(plainUpload, blob), named(zstdUpload, blob)
	type messages = []*bytestream.WriteRequest
	for words, sent := range map[string]messages{
		"no request":                 nil,
		"no uploads":                 finished(pieces(named("blobs", blob), 0, blob, 100)),
		"longer than 1024":           finished(pieces(strings.Repeat("i/", 3000)+name, 0, blob, 100)),
		"its digest is":              finished(pieces(name, 0, testbed.Content(2, 1000), 100)),
		"/999":                       finished(pieces(name, 0, blob[:999], 100)),
		"longer than its":            finished(pieces(name, 0, append(blob, 0), 7)),
		"outside":                    finished(pieces(name, -1, blob, 100)),
		"ended at 10":                {{ResourceName: name, Data: blob[:10]}, {WriteOffset: 11, Data: blob[10:], FinishWrite: true}},
		"differs":                    {{ResourceName: name, Data: blob[:10]}, {ResourceName: name + "/x", WriteOffset: 10, Data: blob[10:]}},
		"bad zstd":                   finished(pieces(zstdName, 0, blob, 100)),
		"longer than the 1000 bytes": finished(pieces(zstdName, 0, b.compress(make([]byte, 100*mib)), 100)),
		"half the largest device":    finished(pieces(fmt.Sprintf("uploads/u/blobs/%s/%d", digest(blob).GetHash(), capacity), 0, blob, 100)),
	} {
		_, err := b.send(sent...)
		b.fails(err, codes.InvalidArgument, words)
	}
	_, err := b.send(finished(pieces(name, 10, blob[10:], 100))...)
	b.fails(err, codes.Aborted, "nothing of this upload is kept")
	if committed, _ := b.query(name); committed != 0 || b.Local.Stats().Objects != 0 {
		t.Fatalf("%d bytes and %d objects were kept", committed, b.Local.Stats().Objects)
	}
}

func (b *box) awaitProgress(name string, want int) {
	b.t.Helper()
	testbed.Eventually(b.t, "the bytes have arrived", func() bool {
		committed, _ := b.query(name)
		return committed == want
	})
}

func TestAnUploadResumesWhereItsConnectionBroke(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 3*mib)
	name := named(plainUpload, blob)
	for _, part := range [][2]int{{0, 1_000_001}, {1_000_001, 2_000_003}} {
		broken := b.reconnect()
		broken.begin(pieces(name, part[0], blob[part[0]:part[1]], 16384))
		b.awaitProgress(name, part[1])
		testbed.Must(t, broken.conn.Close())
	}
	_, err := b.send(finished(pieces(name, 2_000_004, blob[2_000_004:], mib))...)
	b.fails(err, codes.InvalidArgument, "only 2000003 bytes")
	b.Churn(2 * capacity)
	b.write(name, 2_000_003, blob[2_000_003:], len(blob))
	b.reads(named("blobs", blob), 0, 0, blob)
}

func TestALaterCallTakesAnUploadOver(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, mib)
	name := named(plainUpload, blob)
	silent := b.reconnect().begin(pieces(name, 0, blob[:500_000], 16384))
	b.awaitProgress(name, 500_000)
	b.write(name, 400_000, blob[400_000:], mib)
	b.fails(silent.RecvMsg(&bytestream.WriteResponse{}), codes.Aborted, "took this upload over")
	b.reads(named("blobs", blob), 0, 0, blob)
}

func TestAllBytesWithoutFinishAreStored(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 100_000)
	name := named(plainUpload, blob)
	broken := b.reconnect()
	broken.begin(pieces(name, 0, blob, 16384))
	b.awaitProgress(name, len(blob)-1)
	testbed.Must(t, broken.conn.Close())
	b.awaitProgress(name, len(blob))
	b.reads(named("blobs", blob), 0, 0, blob)
}

func TestWaitingUploadsAreBounded(t *testing.T) {
	for limit, c := range map[string]struct{ count, bytes int }{"number": {1025, 10}, "bytes": {4, 9 * mib}} {
		t.Run(limit, func(t *testing.T) {
			b := newBox(t)
			blob := make([]byte, c.bytes+2)
			name := func(i int) string { return named(fmt.Sprintf("uploads/%d/blobs", i), blob) }
			for i := range c.count {
				if committed, err := b.send(pieces(name(i), 0, blob[:c.bytes], mib)...); err != nil || committed != c.bytes {
					t.Fatalf("committed %d and got %v", committed, err)
				}
			}
			oldest, _ := b.query(name(0))
			if next, _ := b.query(name(1)); oldest != 0 || next != c.bytes {
				t.Fatalf("the oldest keeps %d bytes and the next %d", oldest, next)
			}
		})
	}
}

func TestStalledZstdUploadsDoNotBlockOthers(t *testing.T) {
	b := newBox(t)
	stalled := b.reconnect()
	for i := range 20 {
		blob := testbed.Content(i, mib)
		stalled.begin(pieces(named(zstdUpload, blob), 0, b.compress(blob)[:500], 500))
	}
	testbed.Eventually(t, "they hold decoders", func() bool { return b.Budget.Stats().UsedBytes > 20*mib })
	blob := testbed.Content(100, mib)
	b.write(named(zstdUpload, blob), 0, b.compress(blob), len(b.compress(blob)))
	b.reads(named("blobs", blob), 0, 0, blob)
}

func TestADeadConnectionGivesItsChunksBack(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 30*mib)
	b.store(blob)
	dying := b.reconnect()
	stream, err := dying.bytes.Read(t.Context(), &bytestream.ReadRequest{ResourceName: named("blobs", blob)})
	testbed.Must(t, err)
	_, err = stream.Recv()
	testbed.Must(t, err)
	testbed.Must(t, dying.conn.Close())
	b.AwaitIdle()
}

func TestDamageMidwayIsNotFound(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 2*mib)
	b.store(blob)
	b.Damage(blob[mib:][:32])
	got, err := b.read(named("blobs", blob), 0, 0)
	b.fails(err, codes.NotFound, "lost")
	if !bytes.HasPrefix(blob, got) {
		t.Fatal("wrong bytes were sent")
	}
}

func TestCancelledCallsGiveTheirMemoryBack(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 3*mib)
	b.store(blob)
	for i := range 300 {
		ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i)*10*time.Microsecond)
		if stream, err := b.bytes.Read(ctx, &bytestream.ReadRequest{ResourceName: named([]string{"blobs", "compressed-blobs/zstd"}[i%2], blob)}); err == nil {
			_, _ = stream.Recv()
		}
		_, _ = b.cas.BatchReadBlobs(ctx, &repb.BatchReadBlobsRequest{Digests: []*repb.Digest{digest(blob)}})
		cancel()
	}
	b.HTTP.CloseIdleConnections()
	const oneConnection = 32 * testbed.KiB
	testbed.Eventually(t, "only the connection is left", func() bool { return b.Budget.Stats().UsedBytes == oneConnection })
}
