package buck

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
	"rackcache/origin"
	"rackcache/origin/origintest"
)

const capacity = 64 * testbed.MiB

type box struct {
	*servertest.Box
	encoding *encoding
}

func newBox(t *testing.T, buckets ...origin.Address) box {
	b := servertest.New(t, capacity, buckets...)
	b.Mount(NewRoutes(b.Metrics)...)
	return box{b, compact}
}

func framed(section, payload []byte) []byte {
	return slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(len(section))), section, payload)
}

func (b box) post(body []byte) (response *buckcache.Response, payloads []byte) {
	b.T.Helper()
	reply := b.Do("POST", "/prefix/hybrid_thrift", body, protocolHeader+": "+b.encoding.name).Is(200).
		Has(protocolHeader, b.encoding.name).Has("Content-Type", thriftType).Body
	end := 4 + binary.BigEndian.Uint32(reply)
	response = new(buckcache.Response)
	testbed.Must(b.T, b.encoding.decode(reply[4:end], response))
	return response, reply[end:]
}

func (b box) frame(request *buckcache.Request, payload []byte) []byte {
	section, err := b.encoding.encode(nil, request)
	testbed.Must(b.T, err)
	return framed(section, payload)
}

func (b box) call(request *buckcache.Request, payload []byte) (*buckcache.Response, []byte) {
	b.T.Helper()
	response, payloads := b.post(b.frame(request, payload))
	if !response.GetWasSuccessful() || response.GetType() != request.GetType() {
		b.T.Fatalf("type %d: %s", request.GetType(), response.GetErrorMessage())
	}
	return response, payloads
}

func (b box) refuses(body []byte, words string) {
	b.T.Helper()
	if response, _ := b.post(body); response.GetWasSuccessful() || !strings.Contains(response.GetErrorMessage(), words) {
		b.T.Fatalf("got %q, want a failure that says %q", response.GetErrorMessage(), words)
	}
}

func ruleKeys(keys ...string) (list []*buckcache.RuleKey) {
	for _, key := range keys {
		list = append(list, &buckcache.RuleKey{HashString: &key})
	}
	return list
}

func kind(number int32) *int32 { return &number }

func md5Of(data []byte) string { return fmt.Sprintf("%x", md5.Sum(data)) }

func storing(data []byte, pairs map[string]string, keys ...string) *buckcache.Request {
	return &buckcache.Request{
		Type: kind(buckcache.STORE), Payloads: []*buckcache.PayloadInfo{{SizeBytes: new(int64(len(data)))}},
		StoreRequest: &buckcache.StoreRequest{Metadata: &buckcache.ArtifactMetadata{RuleKeys: ruleKeys(keys...), Metadata: pairs, ArtifactPayloadMd5: new(md5Of(data))}},
	}
}

func (b box) store(data []byte, keys ...string) {
	b.T.Helper()
	b.call(storing(data, nil, keys...), data)
}

func (b box) fetch(key string) (*buckcache.Response, []byte) {
	b.T.Helper()
	return b.call(&buckcache.Request{Type: kind(buckcache.FETCH), FetchRequest: &buckcache.FetchRequest{RuleKey: ruleKeys(key)[0]}}, nil)
}

// holds checks all that Buck does of a hit.
func (b box) holds(key string, want []byte) *buckcache.ArtifactMetadata {
	b.T.Helper()
	response, data := b.fetch(key)
	metadata := response.FetchResponse.Metadata
	if !response.FetchResponse.GetArtifactExists() || len(response.Payloads) != 1 || response.Payloads[0].GetSizeBytes() != int64(len(want)) ||
		!bytes.Equal(data, want) || metadata.GetArtifactPayloadMd5() != md5Of(want) || metadata.Metadata == nil || len(metadata.RuleKeys) == 0 {
		b.T.Fatalf("%s: got %d bytes with %.300v, want %d", key, len(data), response, len(want))
	}
	return metadata
}

func (b box) lacks(key string) {
	b.T.Helper()
	if response, data := b.fetch(key); response.FetchResponse.GetArtifactExists() || len(response.Payloads)+len(data) > 0 {
		b.T.Fatalf("%s is a hit", key)
	}
	b.Get("/artifacts/key/" + key).Is(404)
}

// binaryForms returns the body of a PUT, and that of the hit it makes.
func binaryForms(t testing.TB, data []byte, pairs map[string]string, keys ...string) (put, hit []byte) {
	block, err := encodeBlock(keys, pairs)
	testbed.Must(t, err)
	keyList, err := encodeBlock(keys, nil)
	testbed.Must(t, err)
	hit = framed(binary.LittleEndian.AppendUint32(block, crc32.ChecksumIEEE(slices.Concat(block, data))), data)
	return slices.Concat(keyList[:len(keyList)-4], hit), hit
}

func results(response *buckcache.KeysResponse) (types []int32) {
	for _, result := range response.Results {
		types = append(types, *result.ResultType)
	}
	return types
}

func TestEveryOperationInEveryEncoding(t *testing.T) {
	for _, e := range encodings {
		t.Run(e.name, func(t *testing.T) {
			b, small, large := newBox(t), []byte("small"), testbed.Content(1, 3*testbed.MiB)
			b.encoding = e
			b.store([]byte("replaced"), "aa")
			b.store(small, "aa", "bb")
			b.store(large, "cc")
			b.store(nil, "ee")
			if b.holds("aa", small).BuildTarget != nil {
				t.Fatal("a target was invented")
			}
			b.holds("ee", nil)
			b.lacks("dd")

			asked := &buckcache.KeysRequest{RuleKeys: ruleKeys("cc", "dd", "ee", "bb", "not hex", "cc")}
			many, data := b.call(&buckcache.Request{Type: kind(buckcache.MULTI_FETCH), MultiFetchRequest: &buckcache.MultiFetchRequest{RuleKeys: asked.RuleKeys}}, nil)
			if !slices.Equal(results(many.MultiFetchResponse), []int32{100, 101, 100, 100, 101, 100}) || len(many.Payloads) != 4 ||
				!bytes.Equal(data, slices.Concat(large, small, large)) || many.MultiFetchResponse.Results[3].Metadata.GetArtifactPayloadMd5() != md5Of(small) {
				t.Fatalf("got %d bytes with %v", len(data), many)
			}
			deleted, _ := b.call(&buckcache.Request{Type: kind(buckcache.DELETE), DeleteRequest: &buckcache.KeysRequest{RuleKeys: ruleKeys("bb", "dd")}}, nil)
			contains, _ := b.call(&buckcache.Request{Type: kind(buckcache.CONTAINS), MultiContainsRequest: asked}, nil)
			if deleted.DeleteResponse == nil || !slices.Equal(results(contains.MultiContainsResponse), []int32{0, 1, 0, 1, 1, 0}) {
				t.Fatal(deleted, contains)
			}
			b.holds("aa", small)

			b.manifestIs("m")
			b.changeManifest(buckcache.MANIFEST_APPEND, "m", "dropped")
			b.changeManifest(buckcache.MANIFEST_SET, "m", "\xff", "")
			b.changeManifest(buckcache.MANIFEST_APPEND, "m", "last")
			b.manifestIs("m", "\xff", "", "last")
			b.changeManifest(buckcache.MANIFEST_DELETE, "m")
			b.manifestIs("m")
			b.Get("/status.php").Is(200)
		})
	}
}

func (b box) changeManifest(how int32, key string, values ...string) {
	holder := &buckcache.ManifestHolder{Manifest: &buckcache.Manifest{Key: &key}}
	for _, value := range values {
		holder.Manifest.Values = append(holder.Manifest.Values, []byte(value))
	}
	b.call(&buckcache.Request{Type: &how, ManifestAppendRequest: holder, ManifestSetRequest: holder, ManifestDeleteRequest: &buckcache.ManifestName{ManifestKey: &key}}, nil)
}

func (b box) manifestIs(key string, want ...string) {
	b.T.Helper()
	response, _ := b.call(&buckcache.Request{Type: kind(buckcache.MANIFEST_FETCH), ManifestFetchRequest: &buckcache.ManifestName{ManifestKey: &key}}, nil)
	got := response.ManifestFetchResponse.Manifest
	if got.GetKey() != key || got.Values == nil || fmt.Sprintf("%q", got.Values) != fmt.Sprintf("%q", want) {
		b.T.Fatalf("got %q, want %q", got.Values, want)
	}
}

func TestConcurrentAppendsAreAllKept(t *testing.T) {
	b := newBox(t)
	var clients sync.WaitGroup
	for range 50 {
		clients.Go(func() { b.changeManifest(buckcache.MANIFEST_APPEND, "m", "v") })
	}
	clients.Wait()
	b.manifestIs("m", slices.Repeat([]string{"v"}, 50)...)
}

func TestEachProtocolReadsTheOthersArtifacts(t *testing.T) {
	b := newBox(t)
	for i, size := range []int{0, 10, openingBytes, 300_000} {
		data, pairs := testbed.Content(i, size), map[string]string{"TARGET": "//a:b", "long": strings.Repeat("é", size)}
		put, hit := binaryForms(t, data, pairs, "01", "02")
		b.Stream("PUT", "/prefix//artifacts/key", io.MultiReader(bytes.NewReader(put))).Holds(202, nil)
		b.Get("/artifacts/key/02?target=%2F%2Fa%3Ab").Holds(200, hit).Has("Content-Type", server.Octets)
		if got := b.holds("01", data); got.Metadata["long"] != pairs["long"] || len(got.RuleKeys) != 2 {
			t.Fatalf("%.200v", got)
		}
		b.call(storing(data, pairs, "03"), data)
		_, hit = binaryForms(t, data, pairs, "03")
		b.Get("/prefix/artifacts/key/03").Holds(200, hit)
	}
}

func TestDataIsStoredOnce(t *testing.T) {
	b, data := newBox(t), testbed.Content(1, 2*testbed.MiB)
	b.store(data, "01", "02", "03")
	b.store(data, "04")
	put, _ := binaryForms(t, data, nil, "05")
	b.Put("/artifacts/key", put).Is(202)
	similar := slices.Concat(data[:len(data)-1], []byte{^data[len(data)-1]})
	b.store(similar, "06")
	if stored := b.Local.Stats().UploadedBytes; stored > int64(len(data))+100*testbed.KiB {
		t.Fatalf("%d bytes went to the log", stored)
	}
	b.holds("05", data)
	b.holds("06", similar)
}

func TestBadStoresStoreNothing(t *testing.T) {
	b, data := newBox(t), testbed.Content(1, 100_000)
	for _, b.encoding = range encodings {
		sound := storing(data, nil, "aa")
		b.refuses(b.frame(sound, testbed.Content(2, len(data))), "MD5")
		b.refuses(b.frame(sound, data[1:]), "not the 100000 bytes")
		b.refuses(b.frame(sound, append(data, 0)), "not the 100000 bytes")
		b.refuses(b.frame(storing(data, nil), data), "0 keys")
		b.refuses(b.frame(storing(data, nil, "aa", "XY"), data), "lowercase hex")
		*sound.Payloads[0].SizeBytes = capacity
		b.refuses(b.frame(sound, data), "half the largest device")
		sound.Payloads = nil
		b.refuses(b.frame(sound, data), "one payload")
		for number := range operations {
			b.refuses(b.frame(&buckcache.Request{Type: &number}, nil), "it has no")
		}
		b.refuses(b.frame(&buckcache.Request{Type: kind(7)}, nil), "no type 7")
		b.refuses(framed([]byte("\x19\xfc\xff\xff\xff\x07"), nil), "invalid request")
		b.refuses([]byte("\x7f\xff\xff\xff"), "the limit is")
		b.refuses([]byte("\x00\x00\x00\x09short"), "cut off")
		b.refuses(nil, "ends inside")
	}
	b.Do("POST", "/hybrid_thrift", nil, protocolHeader+": xml").Is(200, "simple_json").Has(protocolHeader, "compact")

	put, _ := binaryForms(t, data, map[string]string{"k": "v"}, "aa")
	for words, body := range map[string][]byte{
		"checksum":          put[:len(put)-1],
		"cut off":           put[:20],
		"number of keys":    slices.Concat([]byte("\xff\xff\xff\xff"), put[4:]),
		"metadata's length": slices.Concat(put[:8], []byte("\x7f"), put[9:]),
		"does not list":     slices.Concat(put[:6], []byte("bb"), put[8:]),
		"value's length":    slices.Concat(put[:27], []byte("\x01"), put[28:]),
	} {
		b.Put("/artifacts/key", body).Is(400, words)
	}
	if objects := b.Local.Stats().Objects; objects != 0 {
		t.Fatalf("%d objects were stored", objects)
	}
}

func TestDamagedDataIsAMiss(t *testing.T) {
	b, data := newBox(t), testbed.Content(1, 1000)
	b.store(data, "aa")
	b.Damage(data)
	b.lacks("aa")
	b.store(data, "aa")
	b.holds("aa", data)
}

func TestArtifactsGoThroughTheBuckets(t *testing.T) {
	bucket, data := origintest.New(t, "cache").Address("cache"), testbed.Content(1, testbed.MiB)
	first := newBox(t, bucket)
	first.store(data, "aa", "bb")
	first.changeManifest(buckcache.MANIFEST_SET, "a/manifest", "v")
	first.AwaitBuckets()
	first.call(&buckcache.Request{Type: kind(buckcache.DELETE), DeleteRequest: &buckcache.KeysRequest{RuleKeys: ruleKeys("bb")}}, nil)
	first.AwaitBuckets()

	second := newBox(t, bucket)
	contains, _ := second.call(&buckcache.Request{Type: kind(buckcache.CONTAINS), MultiContainsRequest: &buckcache.KeysRequest{RuleKeys: ruleKeys("aa", "bb")}}, nil)
	if !slices.Equal(results(contains.MultiContainsResponse), []int32{0, 1}) {
		t.Fatal(contains)
	}
	second.holds("aa", data)
	second.manifestIs("a/manifest", "v")
}
