package grpc_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/klauspost/compress/zstd"
	"github.com/zeebo/blake3"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	reflectpb "google.golang.org/grpc/reflection/grpc_reflection_v1"
	"google.golang.org/protobuf/proto"

	"rackcache/blockdev/faulty"
	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

func TestCapabilities(t *testing.T) {
	b := newBox(t)
	reply, err := repb.NewCapabilitiesClient(b.conn).GetCapabilities(t.Context(), &repb.GetCapabilitiesRequest{})
	testbed.Must(t, err)
	cache := reply.GetCacheCapabilities()
	if len(cache.GetDigestFunctions()) != 5 || cache.GetMaxCasBlobSizeBytes() != capacity/2 || reply.GetExecutionCapabilities() != nil ||
		reply.GetLowApiVersion().GetMinor() != 0 || reply.GetHighApiVersion().GetMinor() < 12 {
		t.Fatal(reply)
	}
}

func TestHealthFollowsTheDevice(t *testing.T) {
	b := newBox(t)
	health := healthpb.NewHealthClient(b.conn)
	_, err := health.Check(t.Context(), &healthpb.HealthCheckRequest{Service: "other"})
	b.fails(err, codes.NotFound, "")
	watch, err := health.Watch(t.Context(), &healthpb.HealthCheckRequest{})
	testbed.Must(t, err)
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVING, healthpb.HealthCheckResponse_NOT_SERVING} {
		if reply, err := watch.Recv(); reply.GetStatus() != want {
			t.Fatalf("got %v and %v, want %v", reply, err, want)
		}
		b.Device.SetHook(func(faulty.Op, int64, int) error { return errors.New("broken") })
		b.Put("/ac/"+digest(nil).GetHash(), []byte("x"))
	}
	_, err = b.send(finished(pieces(named(plainUpload, []byte("y")), 0, []byte("y"), 1))...)
	b.fails(err, codes.Unavailable, "broken")
}

func TestReflectionDescribesTheServices(t *testing.T) {
	stream, err := reflectpb.NewServerReflectionClient(newBox(t).conn).ServerReflectionInfo(t.Context())
	testbed.Must(t, err)
	ask := func(request *reflectpb.ServerReflectionRequest) *reflectpb.ServerReflectionResponse {
		testbed.Must(t, stream.Send(request))
		reply, err := stream.Recv()
		testbed.Must(t, err)
		return reply
	}
	services := ask(&reflectpb.ServerReflectionRequest{MessageRequest: &reflectpb.ServerReflectionRequest_ListServices{}}).GetListServicesResponse().GetService()
	for _, service := range services {
		symbol := &reflectpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: service.GetName()}
		if reply := ask(&reflectpb.ServerReflectionRequest{MessageRequest: symbol}); reply.GetFileDescriptorResponse() == nil {
			t.Errorf("%s: %v", service.GetName(), reply)
		}
	}
	if len(services) != 8 {
		t.Fatal(services)
	}
}

func TestFindMissingBlobs(t *testing.T) {
	b := newBox(t)
	present := testbed.Content(1, mib)
	b.store(present)
	b.Churn(capacity / 4)
	missing := []*repb.Digest{{Hash: digest(present).GetHash(), SizeBytes: 5}}
	for i := range 1000 {
		missing = append(missing, digest(fmt.Append(nil, i)))
	}
	// Over 5 MB, as Pants has sent.
	asked := slices.Concat(slices.Repeat([]*repb.Digest{digest(present), digest(nil)}, 40_000), missing)
	reads := b.Local.Stats().DeviceReadBytes
	reply, err := b.cas.FindMissingBlobs(t.Context(), &repb.FindMissingBlobsRequest{BlobDigests: asked})
	testbed.Must(t, err)
	if !proto.Equal(reply, &repb.FindMissingBlobsResponse{MissingBlobDigests: missing}) || b.Local.Stats().DeviceReadBytes != reads {
		t.Fatalf("%d are missing, want %d and no device read", len(reply.GetMissingBlobDigests()), len(missing))
	}

	for range 8 {
		b.Churn(capacity / 3)
		reply, err = b.cas.FindMissingBlobs(t.Context(), &repb.FindMissingBlobsRequest{BlobDigests: asked[:1]})
		if err != nil || len(reply.GetMissingBlobDigests()) > 0 {
			t.Fatalf("a blob that was reported present is gone: %v", err)
		}
	}
	for words, request := range map[string]*repb.FindMissingBlobsRequest{
		"negative":      {BlobDigests: []*repb.Digest{{Hash: digest(nil).GetHash(), SizeBytes: -1}}},
		"no hash":       {BlobDigests: []*repb.Digest{{}}},
		"not supported": {BlobDigests: asked[:1], DigestFunction: -1},
		"does not fit":  {BlobDigests: asked[:1], DigestFunction: repb.DigestFunction_SHA1},
	} {
		_, err := b.cas.FindMissingBlobs(t.Context(), request)
		b.fails(err, codes.InvalidArgument, words)
	}
}

func TestMessagesUpTo64MiB(t *testing.T) {
	b := serve(t, servertest.New(t, 256*mib))
	blob := make([]byte, 64*mib)
	message := func(blob []byte) *bytestream.WriteRequest {
		return &bytestream.WriteRequest{ResourceName: named(plainUpload, blob), Data: blob, FinishWrite: true}
	}
	_, err := b.send(message(blob))
	b.fails(err, codes.ResourceExhausted, "limit")
	_, err = b.send(message(blob[200:]))
	testbed.Must(t, err)
	b.store(blob[:200]) // To find a large blob is to look up each of its extents.
	asked := slices.Repeat([]*repb.Digest{digest(blob[:200])}, 64*mib/71)
	reply, err := b.cas.FindMissingBlobs(t.Context(), &repb.FindMissingBlobsRequest{BlobDigests: asked})
	if err != nil || len(reply.GetMissingBlobDigests()) > 0 {
		t.Fatal(len(reply.GetMissingBlobDigests()), err)
	}
}

func TestBatchItemsFailAlone(t *testing.T) {
	b := newBox(t)
	plain, packed, absent := testbed.Content(1, 100_000), bytes.Repeat([]byte("ab"), 100_000), []byte("absent")
	uploads := []*repb.BatchUpdateBlobsRequest_Request{
		{Digest: digest(plain), Data: plain},
		{Digest: digest(packed), Data: b.compress(packed), Compressor: repb.Compressor_ZSTD},
		{Digest: digest(nil)},
		{Digest: digest(absent), Data: []byte("wrong!")},
		{Digest: digest(absent), Data: absent, Compressor: repb.Compressor_DEFLATE},
		{Digest: digest(absent), Data: absent, Compressor: repb.Compressor_ZSTD},
		{Digest: &repb.Digest{Hash: "xyz"}},
	}
	stored, err := b.cas.BatchUpdateBlobs(t.Context(), &repb.BatchUpdateBlobsRequest{Requests: uploads})
	testbed.Must(t, err)
	for i, upload := range uploads {
		got := stored.GetResponses()[i]
		if got.GetStatus() == nil || (got.GetStatus().GetCode() == int32(codes.InvalidArgument)) != (i > 2) || !proto.Equal(got.GetDigest(), upload.GetDigest()) {
			t.Errorf("upload %d: %v", i, got)
		}
	}

	for _, compressors := range [][]repb.Compressor_Value{nil, {repb.Compressor_DEFLATE, repb.Compressor_ZSTD}} {
		asked := []*repb.Digest{digest(plain), digest(packed), digest(nil), digest(absent), {Hash: "xyz"}}
		read, err := b.cas.BatchReadBlobs(t.Context(), &repb.BatchReadBlobsRequest{Digests: asked, AcceptableCompressors: compressors})
		testbed.Must(t, err)
		for i, code := range []codes.Code{codes.OK, codes.OK, codes.OK, codes.NotFound, codes.InvalidArgument} {
			got := read.GetResponses()[i]
			data, compressed := got.GetData(), got.GetCompressor() == repb.Compressor_ZSTD
			if compressed {
				data = b.decompress(data)
			}
			if got.GetStatus() == nil || got.GetStatus().GetCode() != int32(code) || !proto.Equal(got.GetDigest(), asked[i]) ||
				compressed != (i == 1 && compressors != nil) || code == codes.OK && !proto.Equal(digest(data), asked[i]) {
				t.Errorf("download %d with %v: %v", i, compressors, got.GetStatus())
			}
		}
	}
}

func TestBatchLimit(t *testing.T) {
	b := newBox(t)
	for size, code := range map[int]codes.Code{3 * mib: codes.OK, 3*mib + 1: codes.InvalidArgument} {
		blob := make([]byte, size)
		_, err := b.cas.BatchUpdateBlobs(t.Context(), &repb.BatchUpdateBlobsRequest{Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: digest(blob), Data: blob}}})
		b.fails(err, code, "")
		_, err = b.cas.BatchReadBlobs(t.Context(), &repb.BatchReadBlobsRequest{Digests: []*repb.Digest{digest(blob)}})
		b.fails(err, code, "")
	}
}

func TestActionCache(t *testing.T) {
	b := newBox(t)
	file, action := []byte("file"), digest([]byte("action"))
	get := &repb.GetActionResultRequest{InstanceName: "a/b", ActionDigest: action}
	result := &repb.ActionResult{OutputFiles: []*repb.OutputFile{{Path: "f", Digest: digest(file)}}, ExitCode: 2}
	result.ProtoReflect().SetUnknown([]byte{0xf8, 0x07, 1})
	echo, err := b.ac.UpdateActionResult(t.Context(), &repb.UpdateActionResultRequest{InstanceName: "a/b", ActionDigest: action, ActionResult: result})
	if err != nil || !proto.Equal(echo, result) {
		t.Fatal(echo, err)
	}
	_, err = b.ac.GetActionResult(t.Context(), get)
	b.fails(err, codes.NotFound, digest(file).GetHash())

	b.store(file)
	if got, err := b.ac.GetActionResult(t.Context(), get); !proto.Equal(got, result) {
		t.Fatal(got, err)
	}
	b.Get("/a/b/ac/"+action.GetHash()).Holds(200, b.encode(result))
	_, err = b.ac.GetActionResult(t.Context(), &repb.GetActionResultRequest{ActionDigest: action})
	b.fails(err, codes.NotFound, "")

	b.Put("/a/b/ac/"+action.GetHash(), []byte("\xcc\xac opaque")).Is(200)
	_, err = b.ac.GetActionResult(t.Context(), get)
	b.fails(err, codes.NotFound, "not an action result")

	for words, request := range map[string]*repb.UpdateActionResultRequest{
		"no digest":        {ActionResult: result},
		"no action result": {ActionDigest: action},
		"instance name":    {ActionDigest: action, ActionResult: result, InstanceName: strings.Repeat("i", 256)},
		"does not fit":     {ActionDigest: action, ActionResult: &repb.ActionResult{StdoutDigest: &repb.Digest{Hash: "00"}}},
		"its digest is":    {ActionDigest: action, ActionResult: &repb.ActionResult{StdoutDigest: digest(file), StdoutRaw: []byte("fake")}},
	} {
		_, err := b.ac.UpdateActionResult(t.Context(), request)
		b.fails(err, codes.InvalidArgument, words)
	}
	_, err = b.ac.UpdateActionResult(t.Context(), &repb.UpdateActionResultRequest{ActionDigest: action, ActionResult: &repb.ActionResult{}})
	testbed.Must(t, err)
}

func TestInliningStaysWithinAMessage(t *testing.T) {
	b := newBox(t)
	stdout, small, large, action := testbed.Content(1, 2*mib), []byte("small"), testbed.Content(2, 3*mib), digest([]byte("action"))
	b.store(small)
	_, err := b.ac.UpdateActionResult(t.Context(), &repb.UpdateActionResultRequest{ActionDigest: action, ActionResult: &repb.ActionResult{
		StdoutRaw:   stdout,
		OutputFiles: []*repb.OutputFile{{Path: "large", Contents: large}, {Path: "small", Digest: digest(small)}, {Path: "unasked", Digest: digest(small)}},
	}})
	testbed.Must(t, err)
	got, err := b.ac.GetActionResult(t.Context(), &repb.GetActionResultRequest{ActionDigest: action, InlineStdout: true, InlineOutputFiles: []string{"large", "small"}})
	testbed.Must(t, err)
	if !proto.Equal(got, &repb.ActionResult{StdoutRaw: stdout, StdoutDigest: digest(stdout), OutputFiles: []*repb.OutputFile{
		{Path: "large", Digest: digest(large)}, {Path: "small", Digest: digest(small), Contents: small}, {Path: "unasked", Digest: digest(small)},
	}}) {
		t.Fatalf("got %d bytes of stdout and %.300v", len(got.GetStdoutRaw()), got.GetOutputFiles())
	}
	b.reads(named("blobs", large), 0, 0, large)
}

func (b *box) getTree(request *repb.GetTreeRequest) (pages []*repb.GetTreeResponse, err error) {
	stream, err := b.cas.GetTree(b.t.Context(), request)
	testbed.Must(b.t, err)
	for {
		page, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return pages, nil
		} else if err != nil {
			return nil, err
		}
		pages = append(pages, page)
	}
}

func TestGetTree(t *testing.T) {
	b := newBox(t)
	root := &repb.Directory{}
	for i := range 6 {
		child := b.encode(&repb.Directory{Symlinks: []*repb.SymlinkNode{{Name: fmt.Sprint(i % 5)}}})
		root.Directories = append(root.Directories, &repb.DirectoryNode{Name: fmt.Sprint(i), Digest: digest(child)})
		if i != 2 {
			b.store(child)
		}
	}
	request := &repb.GetTreeRequest{RootDigest: digest(b.encode(root)), PageSize: 2}
	_, err := b.getTree(request)
	b.fails(err, codes.NotFound, "")

	b.store(b.encode(root), []byte("\xffjunk"))
	pages, err := b.getTree(request)
	if err != nil || len(pages) != 3 || !proto.Equal(pages[0].GetDirectories()[0], root) ||
		len(pages[2].GetDirectories()) != 1 || pages[2].GetNextPageToken() != "" {
		t.Fatal(pages, err)
	}
	request.PageToken = pages[0].GetNextPageToken()
	if rest, err := b.getTree(request); len(rest) != 2 || !proto.Equal(rest[0], pages[1]) {
		t.Fatal(rest, err)
	}
	request.PageToken = "junk"
	_, err = b.getTree(request)
	b.fails(err, codes.InvalidArgument, "page token")
	_, err = b.getTree(&repb.GetTreeRequest{RootDigest: digest([]byte("\xffjunk"))})
	b.fails(err, codes.InvalidArgument, "not a Directory")
}

func TestSplitAndSpliceCopyNoData(t *testing.T) {
	b := newBox(t)
	blob := testbed.Content(1, 6*mib)
	_, err := b.cas.SplitBlob(t.Context(), &repb.SplitBlobRequest{BlobDigest: digest(blob)})
	b.fails(err, codes.NotFound, "")
	b.store(blob)
	before := b.Local.Stats().UploadedBytes
	split, err := b.cas.SplitBlob(t.Context(), &repb.SplitBlobRequest{BlobDigest: digest(blob)})
	testbed.Must(t, err)

	chunks, rest := split.GetChunkDigests(), blob
	var reversed []byte
	for _, chunk := range chunks {
		b.reads(fmt.Sprintf("blobs/%s/%d", chunk.GetHash(), chunk.GetSizeBytes()), 0, 0, rest[:chunk.GetSizeBytes()])
		reversed, rest = slices.Concat(rest[:chunk.GetSizeBytes()], reversed), rest[chunk.GetSizeBytes():]
	}
	if len(rest) != 0 || len(chunks) < 3 {
		t.Fatalf("%d chunks leave %d bytes", len(chunks), len(rest))
	}

	splice := func(whole []byte, chunks ...*repb.Digest) error {
		reply, err := b.cas.SpliceBlob(t.Context(), &repb.SpliceBlobRequest{BlobDigest: digest(whole), ChunkDigests: chunks})
		if err == nil && !proto.Equal(reply.GetBlobDigest(), digest(whole)) {
			t.Fatal(reply)
		}
		return err
	}
	b.fails(splice(reversed, chunks...), codes.InvalidArgument, "its digest is")
	b.fails(splice(reversed, chunks[1:]...), codes.InvalidArgument, "add up")
	b.fails(splice([]byte("ab"), digest([]byte("a")), digest([]byte("b"))), codes.NotFound, "")
	slices.Reverse(chunks)
	testbed.Must(t, splice(reversed, chunks...))
	b.reads(named("blobs", reversed), 0, 0, reversed)
	if added := b.Local.Stats().UploadedBytes - before; added > 8*testbed.KiB {
		t.Fatalf("%d bytes went to the log", added)
	}
}

func TestABatchOfTheAdvertisedSizeSuitsADefaultClient(t *testing.T) {
	b := newBox(t)
	offered, err := repb.NewCapabilitiesClient(b.conn).GetCapabilities(t.Context(), &repb.GetCapabilitiesRequest{})
	testbed.Must(t, err)
	advertised := int(offered.GetCacheCapabilities().GetMaxBatchTotalSizeBytes())
	for seed, c := range []struct{ count, size int }{{advertised / 32, 32}, {15_000, 200}, {24, 128 * testbed.KiB}, {1, advertised}} {
		var uploads []*repb.BatchUpdateBlobsRequest_Request
		var digests []*repb.Digest
		content := testbed.Content(seed, c.count*c.size)
		for blob := range slices.Chunk(content, c.size) {
			digests = append(digests, digest(blob))
			uploads = append(uploads, &repb.BatchUpdateBlobsRequest_Request{Digest: digest(blob), Data: zstd.EncodeTo(nil, blob), Compressor: repb.Compressor_ZSTD})
		}
		_, missesError := b.cas.BatchReadBlobs(t.Context(), &repb.BatchReadBlobsRequest{Digests: digests})
		_, uploadError := b.cas.BatchUpdateBlobs(t.Context(), &repb.BatchUpdateBlobsRequest{Requests: uploads})
		read, err := b.cas.BatchReadBlobs(t.Context(), &repb.BatchReadBlobsRequest{Digests: digests})
		testbed.Must(t, errors.Join(missesError, uploadError, err))
		var got []byte
		for _, item := range read.GetResponses() {
			got = append(got, item.GetData()...)
		}
		if !bytes.Equal(got, content) {
			t.Errorf("%d blobs of %d bytes read as %d bytes", c.count, c.size, len(got))
		}
	}
}

// Buck2 names no function.
func TestBLAKE3NeedsNoName(t *testing.T) {
	b := newBox(t)
	of := func(content []byte) *repb.Digest {
		return &repb.Digest{Hash: fmt.Sprintf("%x", blake3.Sum256(content)), SizeBytes: int64(len(content))}
	}
	name := func(content []byte) string { return fmt.Sprintf("blobs/%s/%d", of(content).GetHash(), len(content)) }
	file, other, absent := testbed.Content(1, 2*mib), []byte("by SHA-256"), of([]byte("absent"))
	leaf := b.encode(&repb.Directory{Files: []*repb.FileNode{{Name: "f", Digest: of(file)}}})
	root := b.encode(&repb.Directory{Directories: []*repb.DirectoryNode{{Name: "d", Digest: of(leaf)}}})
	b.store(other)
	b.write("uploads/u/"+name(file), 0, file, len(file))
	_, err := b.cas.BatchUpdateBlobs(t.Context(), &repb.BatchUpdateBlobsRequest{
		Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: of(leaf), Data: leaf}, {Digest: of(root), Data: root}},
	})
	testbed.Must(t, err)
	b.reads(name(file), 0, 0, file)
	b.reads(strings.Replace(name(leaf), "/", "/blake3/", 1), 0, 0, leaf)
	if _, complete := b.query("uploads/u/" + name(file)); !complete {
		t.Error("the upload is not complete")
	}

	found, err := b.cas.FindMissingBlobs(t.Context(), &repb.FindMissingBlobsRequest{BlobDigests: []*repb.Digest{of(file), absent, digest(other), of(nil), of(root)}})
	if missing := found.GetMissingBlobDigests(); len(missing) != 1 || !proto.Equal(missing[0], absent) {
		t.Errorf("missing are %v: %v", missing, err)
	}
	result := &repb.ActionResult{OutputDirectories: []*repb.OutputDirectory{{Path: "o", RootDirectoryDigest: of(root)}}}
	_, updateError := b.ac.UpdateActionResult(t.Context(), &repb.UpdateActionResultRequest{ActionDigest: absent, ActionResult: result})
	_, getError := b.ac.GetActionResult(t.Context(), &repb.GetActionResultRequest{ActionDigest: absent})
	pages, err := b.cas.GetTree(t.Context(), &repb.GetTreeRequest{RootDigest: of(root)})
	testbed.Must(t, errors.Join(updateError, getError, err))
	if page, err := pages.Recv(); len(page.GetDirectories()) != 2 {
		t.Errorf("the tree is %v: %v", page, err)
	}
	split, err := b.cas.SplitBlob(t.Context(), &repb.SplitBlobRequest{BlobDigest: of(file)})
	testbed.Must(t, err)
	first := split.GetChunkDigests()[0]
	b.reads(name(file[:first.GetSizeBytes()]), 0, 0, file[:first.GetSizeBytes()])
}
