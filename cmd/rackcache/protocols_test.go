package main

import (
	"bytes"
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

	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// A link is a client of every protocol. Unlike a box's own it returns errors, as
// the server may be killed under it.
type link struct {
	url  string
	http *http.Client
	rpc  *grpc.ClientConn
}

var errMiss = errors.New("a miss")

// A protocol stores content under a name that follows from it, and reads that name.
type protocol struct {
	name string
	put  func(l link, content []byte) error
	get  func(l link, content []byte) ([]byte, error)
}

var protocols = []protocol{
	byPath("Bazel over HTTP", cas),
	{"Bazel over gRPC", link.writeStream, link.readStream},
	{"Buck", link.putArtifact, link.getArtifact},
	{"Actions", link.saveEntry, link.restoreEntry},
	byPath("kv", func(content []byte) string { return "/kv/" + nameOf(content) }),
	byPath("Turborepo", func(content []byte) string { return "/v8/artifacts/" + nameOf(content) }),
	byPath("Nx", func(content []byte) string { return "/v1/cache/" + nameOf(content) }),
}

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
		return nil, fmt.Errorf("%s %s: %s %s", method, target, reply.Status, body)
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

func (l link) writeStream(content []byte) error {
	stream, err := bytestream.NewByteStreamClient(l.rpc).Write(context.Background())
	if err != nil {
		return err
	}
	name, offset := "uploads/u/"+blobName(content), 0
	for piece := range slices.Chunk(content, 64<<10) {
		// The status comes with the reply.
		_ = stream.Send(&bytestream.WriteRequest{ResourceName: name, WriteOffset: int64(offset), Data: piece, FinishWrite: offset+len(piece) == len(content)})
		offset += len(piece)
	}
	_, err = stream.CloseAndRecv()
	return err
}

func (l link) readStream(content []byte) (read []byte, err error) {
	stream, err := bytestream.NewByteStreamClient(l.rpc).Read(context.Background(), &bytestream.ReadRequest{ResourceName: blobName(content)})
	for err == nil {
		var reply *bytestream.ReadResponse
		reply, err = stream.Recv()
		read = append(read, reply.GetData()...)
	}
	switch {
	case errors.Is(err, io.EOF):
		return read, nil
	case status.Code(err) == codes.NotFound:
		return nil, errMiss
	}
	return nil, err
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
