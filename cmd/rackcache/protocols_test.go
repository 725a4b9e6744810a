package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net/http"
	"slices"
	"strings"

	"rackcache/frontends/server/servertest"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"
	"github.com/klauspost/compress/zstd"
	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// A link is a client of every protocol. Unlike a box's own it returns errors, as
// the server may be killed under it.
type link struct {
	url   string
	http  *http.Client
	rpc   *grpc.ClientConn
	token string
}

func (b box) link() link {
	return link{url: b.URL, http: b.HTTP, rpc: dialGRPC(b.t, b.Address, insecure.NewCredentials())}
}

// linkVia returns a client with connections of its own, to the box or a relay.
func (b box) linkVia(address string) link {
	return box{b.process, servertest.NewClient(b.t, address)}.link()
}

func (l link) as(token string) link {
	l.token = token
	return l
}

func (l link) context() context.Context {
	if l.token == "" {
		return context.Background()
	}
	return metadata.AppendToOutgoingContext(context.Background(), "authorization", "Bearer "+l.token)
}

// These are what the protocols' refusals have in common.
var (
	errMiss    = errors.New("a miss")
	errUnknown = errors.New("the client has to log in")
	errDenied  = errors.New("the login may not do that")
	errInvalid = errors.New("the request is invalid or too large")
)

// A protocol stores content under a name that follows from it, and reads that name.
type protocol struct {
	name string
	put  func(l link, content []byte) error
	get  func(l link, content []byte) ([]byte, error)
}

// protocols are those that have samples in testdata/released.
var protocols = []protocol{
	byPath("Bazel over HTTP", cas),
	{"Bazel over gRPC", link.writeStream, link.readStream},
	{"Buck", link.putArtifact, link.getArtifact},
	{"Actions", link.saveEntry, link.restoreEntry},
	byPath("kv", func(content []byte) string { return "/kv/" + nameOf(content) }),
	byPath("Turborepo", func(content []byte) string { return "/v8/artifacts/" + nameOf(content) }),
	byPath("Nx", func(content []byte) string { return "/v1/cache/" + nameOf(content) }),
}

// everyProtocol is where a new frontend joins the tests that they all go through.
var everyProtocol = slices.Concat(protocols, []protocol{
	{"Bazel over gRPC with zstd", link.writeZstd, link.readZstd},
	{"Bazel over gRPC in batches", link.putBatch, link.getBatch},
	{"Buck over Thrift", link.putThrift, link.getThrift},
	{"Actions over Twirp", link.saveByTwirp, link.restoreByTwirp},
})

func nameOf(content []byte) string { return fmt.Sprintf("%x", sha256.Sum256(content)) }

func (l link) do(method, target string, body []byte, headers ...string) ([]byte, error) {
	if strings.HasPrefix(target, "/") {
		target = l.url + target
	}
	request, err := http.NewRequest(method, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	if l.token != "" {
		request.Header.Set("Authorization", "Bearer "+l.token)
	}
	reply, err := l.http.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	body, err = io.ReadAll(reply.Body)
	switch {
	case method == "GET" && (reply.StatusCode == 404 || reply.StatusCode == 204):
		return nil, errMiss
	case reply.StatusCode/100 != 2:
		class := map[int]error{400: errInvalid, 401: errUnknown, 403: errDenied, 413: errInvalid}[reply.StatusCode]
		return nil, errors.Join(class, fmt.Errorf("%s %s: %s %s", method, target, reply.Status, body))
	}
	return body, err
}

func failure(_ []byte, err error) error { return err }

func byPath(name string, path func(content []byte) string) protocol {
	return protocol{name,
		func(l link, content []byte) error { return failure(l.do("PUT", path(content), content)) },
		func(l link, content []byte) ([]byte, error) { return l.do("GET", path(content), nil) },
	}
}

func blobName(content []byte) string {
	return fmt.Sprintf("blobs/%s/%d", nameOf(content), len(content))
}

func classify(err error) error {
	classes := map[codes.Code]error{
		codes.NotFound: errMiss, codes.Unauthenticated: errUnknown, codes.PermissionDenied: errDenied, codes.InvalidArgument: errInvalid,
	}
	return errors.Join(classes[status.Code(err)], err)
}

func zstdName(content []byte) string {
	return strings.Replace(blobName(content), "blobs", "compressed-blobs/zstd", 1)
}

func (l link) writeStream(content []byte) error { return l.write(blobName(content), content) }

func (l link) writeZstd(content []byte) error {
	return l.write(zstdName(content), zstd.EncodeTo(nil, content))
}

func (l link) write(name string, data []byte) error {
	stream, err := bytestream.NewByteStreamClient(l.rpc).Write(l.context())
	if err != nil {
		return err
	}
	offset := 0
	for piece := range slices.Chunk(data, 16<<10) {
		// The status comes with the reply.
		_ = stream.Send(&bytestream.WriteRequest{ResourceName: "uploads/u/" + name, WriteOffset: int64(offset), Data: piece, FinishWrite: offset+len(piece) == len(data)})
		offset += len(piece)
	}
	_, err = stream.CloseAndRecv()
	return classify(err)
}

func (l link) readStream(content []byte) ([]byte, error) { return l.read(blobName(content)) }

func (l link) readZstd(content []byte) ([]byte, error) {
	frames, err := l.read(zstdName(content))
	if err != nil {
		return nil, err
	}
	return zstd.DecodeTo(nil, frames)
}

func (l link) read(name string) ([]byte, error) {
	stream, err := bytestream.NewByteStreamClient(l.rpc).Read(l.context(), &bytestream.ReadRequest{ResourceName: name})
	if err != nil {
		return nil, err
	}
	return readAll(stream)
}

func readAll(stream bytestream.ByteStream_ReadClient) (read []byte, err error) {
	for {
		reply, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return read, nil
		} else if err != nil {
			return nil, classify(err)
		}
		read = append(read, reply.GetData()...)
	}
}

func digestOf(content []byte) *repb.Digest {
	return &repb.Digest{Hash: nameOf(content), SizeBytes: int64(len(content))}
}

func (l link) putBatch(content []byte) error {
	reply, err := repb.NewContentAddressableStorageClient(l.rpc).BatchUpdateBlobs(l.context(),
		&repb.BatchUpdateBlobsRequest{Requests: []*repb.BatchUpdateBlobsRequest_Request{{Digest: digestOf(content), Data: content}}})
	if err != nil {
		return classify(err)
	}
	return classify(status.ErrorProto(reply.GetResponses()[0].GetStatus()))
}

func (l link) getBatch(content []byte) ([]byte, error) {
	reply, err := repb.NewContentAddressableStorageClient(l.rpc).BatchReadBlobs(l.context(), &repb.BatchReadBlobsRequest{Digests: []*repb.Digest{digestOf(content)}})
	if err != nil {
		return nil, classify(err)
	}
	return reply.GetResponses()[0].GetData(), classify(status.ErrorProto(reply.GetResponses()[0].GetStatus()))
}

// putResult stores content as a blob, and an action result that names it.
func (l link) putResult(content []byte) error {
	result, err := proto.Marshal(&repb.ActionResult{OutputFiles: []*repb.OutputFile{{Path: "out", Digest: digestOf(content)}}})
	if err = cmp.Or(err, l.writeStream(content)); err != nil {
		return err
	}
	return failure(l.do("PUT", "/ac/"+nameOf(content), result))
}

func (l link) getResult(content []byte) ([]byte, error) {
	var result repb.ActionResult
	body, err := l.do("GET", "/ac/"+nameOf(content), nil)
	if err = cmp.Or(err, proto.Unmarshal(body, &result)); err != nil {
		return nil, err
	} else if len(result.GetOutputFiles()) != 1 {
		return nil, fmt.Errorf("the result is %v", &result)
	}
	output := result.GetOutputFiles()[0].GetDigest()
	return l.read(fmt.Sprintf("blobs/%s/%d", output.GetHash(), output.GetSizeBytes()))
}

func artifactBody(content []byte) []byte {
	keys := append([]byte{0, 0, 0, 1, 0, 64}, nameOf(content)...)
	block := slices.Concat(keys, make([]byte, 4))
	block = binary.LittleEndian.AppendUint32(block, crc32.ChecksumIEEE(slices.Concat(block, content)))
	return slices.Concat(keys, []byte{0, 0, 0, byte(len(block))}, block, content)
}

func (l link) putArtifact(content []byte) error {
	return failure(l.do("PUT", "/artifacts/key", artifactBody(content)))
}

func (l link) getArtifact(content []byte) ([]byte, error) {
	hit, err := l.do("GET", "/artifacts/key/"+nameOf(content), nil)
	if err != nil {
		return nil, err
	}
	return hit[4+binary.BigEndian.Uint32(hit):], nil
}

// callThrift returns the payload. A refusal comes under 200, so only its words tell its class.
func (l link) callThrift(request string, payload []byte) ([]byte, error) {
	body, err := l.do("POST", "/hybrid_thrift", slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(request))), []byte(request), payload),
		"X-Thrift-Protocol", "simple_json")
	if err != nil {
		return nil, err
	}
	end := 4 + binary.BigEndian.Uint32(body)
	for words, class := range map[string]error{`"artifactExists":false`: errMiss, "token or password": errUnknown, "may not": errDenied, "too large": errInvalid} {
		if bytes.Contains(body[:end], []byte(words)) {
			return nil, class
		}
	}
	if !bytes.Contains(body[:end], []byte(`"wasSuccessful":true`)) {
		return nil, errors.New(string(body[4:end]))
	}
	return body[end:], nil
}

func (l link) putThrift(content []byte) error {
	return failure(l.callThrift(fmt.Sprintf(`{"type":101,"payloads":[{"sizeBytes":%d}],"storeRequest":{"metadata":{"ruleKeys":[{"hashString":%q}]}}}`,
		len(content), nameOf(content)), content))
}

func (l link) getThrift(content []byte) ([]byte, error) {
	return l.callThrift(fmt.Sprintf(`{"type":100,"fetchRequest":{"ruleKey":{"hashString":%q}}}`, nameOf(content)), nil)
}

type twirpReply struct {
	OK          bool
	Message     string
	UploadURL   string `json:"signed_upload_url"`
	DownloadURL string `json:"signed_download_url"`
}

func (l link) callTwirp(method string, content []byte) (reply twirpReply, err error) {
	body, err := l.do("POST", twirp+method, fmt.Appendf(nil, `{"key":%q,"version":"v"}`, nameOf(content)))
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	return reply, err
}

func (l link) saveByTwirp(content []byte) error {
	reply, err := l.callTwirp("CreateCacheEntry", content)
	if strings.HasPrefix(reply.Message, "cache write denied:") {
		return errDenied
	} else if err == nil {
		_, err = l.as("").do("PUT", reply.UploadURL, content)
	}
	if err == nil {
		reply, err = l.callTwirp("FinalizeCacheEntryUpload", content)
	}
	if err == nil && !reply.OK {
		return errors.New(reply.Message)
	}
	return err
}

func (l link) restoreByTwirp(content []byte) ([]byte, error) {
	reply, err := l.callTwirp("GetCacheEntryDownloadURL", content)
	if err != nil || !reply.OK {
		return nil, cmp.Or(err, errMiss)
	}
	return l.as("").do("GET", reply.DownloadURL, nil)
}

const restCaches = "/_apis/artifactcache/caches"

func (l link) reserve(key string) (route string, err error) {
	var reserved struct{ CacheID int64 }
	reply, err := l.do("POST", restCaches, fmt.Appendf(nil, `{"key":%q,"version":"v"}`, key))
	if err == nil {
		err = json.Unmarshal(reply, &reserved)
	}
	return fmt.Sprint(restCaches, "/", reserved.CacheID), err
}

func (l link) saveEntry(content []byte) error {
	route, err := l.reserve(nameOf(content))
	for _, part := range [][2]int{{len(content) / 2, len(content)}, {0, len(content) / 2}} {
		if err == nil {
			_, err = l.do("PATCH", route, content[part[0]:part[1]], "Content-Range", fmt.Sprintf("bytes %d-%d/*", part[0], part[1]-1))
		}
	}
	if err != nil {
		return err
	}
	return failure(l.do("POST", route, fmt.Appendf(nil, `{"size":%d}`, len(content))))
}

func (l link) locate(content []byte) (url string, err error) {
	var hit struct{ ArchiveLocation string }
	reply, err := l.do("GET", "/_apis/artifactcache/cache?version=v&keys="+nameOf(content), nil)
	if err == nil {
		err = json.Unmarshal(reply, &hit)
	}
	return hit.ArchiveLocation, err
}

func (l link) restoreEntry(content []byte) ([]byte, error) {
	url, err := l.locate(content)
	if err != nil {
		return nil, err
	}
	return l.do("GET", url, nil)
}
