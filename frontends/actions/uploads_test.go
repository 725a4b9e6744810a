package actions

import (
	"fmt"
	"io"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/server/servertest"
)

func TestPartsInAnyOrderAreCommittedWithoutACopy(t *testing.T) {
	const partBytes = 700_001
	j, archive := newJob(t, Settings{}), testbed.Content(1, 8*partBytes)
	route := j.reserve("k")
	j.patch(route, 0, make([]byte, partBytes)).Is(204)
	var parts sync.WaitGroup
	for _, i := range []int{7, 2, 0, 5, 2, 1, 6, 4} {
		parts.Go(func() { j.patch(route, i*partBytes, archive[i*partBytes:][:partBytes]).Is(204) })
	}
	parts.Wait()
	j.commit(route, len(archive)).Is(400, "bytes 2100003 to 2800003 were not uploaded")
	j.lookup("k").Is(204)
	j.patch(route, 3*partBytes-5, archive[3*partBytes-5:][:partBytes+10]).Is(204)
	j.commit(route, len(archive)-1).Is(400, "5600008 bytes were uploaded")

	before := j.Local.Stats().UploadedBytes
	j.commit(route, len(archive)).Holds(201, nil)
	if added := j.Local.Stats().UploadedBytes - before; added > 4*testbed.KiB {
		t.Fatalf("the commit wrote %d bytes", added)
	}
	j.commit(route, len(archive)).Is(201)
	j.patch(route, 0, []byte("x")).Is(409)
	j.tryReserve("k").Is(409, `"typeKey":"ArtifactCacheItemAlreadyExistsException"`)

	j.Device.CutPower()
	j.Close()
	j.Device.Reboot()
	serve(servertest.Open(t, j.Device), Settings{}).restores(archive)
}

func TestACommitWaitsForPartsInFlightAndRefusesNewOnes(t *testing.T) {
	j, archive := newJob(t, Settings{}), testbed.Content(1, 200_000)
	route := j.reserve("k")
	body, feed := io.Pipe()
	var requests sync.WaitGroup
	requests.Go(func() { j.Stream("PATCH", restPrefix+route, body, "Content-Range: bytes 0-199999/*").Is(204) })
	_, err := feed.Write(archive[:100_000])
	testbed.Must(t, err)
	testbed.Eventually(t, "the part is in flight", func() bool { return j.Local.Stats().UploadedBytes > 50_000 })
	for range 2 {
		requests.Go(func() { j.commit(route, len(archive)).Is(201) })
	}
	testbed.Eventually(t, "parts are refused", func() bool { return j.patch(route, 1, archive[1:2]).Status == 409 })
	_, err = feed.Write(archive[100_000:])
	testbed.Must(t, err)
	testbed.Must(t, feed.Close())
	requests.Wait()
	j.restores(archive)
}

func TestBlocksAcrossARestart(t *testing.T) {
	j, a, b := newJob(t, Settings{}), testbed.Content(1, 300_000), []byte("second")
	signed := j.parse(j.twirp("CreateCacheEntry", "k", "").Is(200)).UploadURL
	j.Put(signed+"&comp=block&blockid="+url.QueryEscape("a+/="), []byte("replaced")).Is(201)
	j.Put(signed+"&comp=block&blockid=YmI%3D", b).Is(201)

	j = j.restarted()
	signed = j.moved(signed)
	j.twirp("CreateCacheEntry", "k", "").Is(409, `{"code":"already_exists","msg":"cache entry with the same key, version, and scope already exists"}`)
	if reply := j.Put(signed+"&blockid=a+/=&comp=block", a).Is(201); reply.Header.Get("x-ms-request-id") == "" {
		t.Fatal(reply.Header)
	}
	j.twirp("FinalizeCacheEntryUpload", "k", "").Is(200, `"ok":false,"entry_id":"0"`, "no list")
	j.Put(signed+"&comp=blocklist", blockList("YmI=", "bm8=")).Is(400, "<Code>InvalidBlockList</Code>").Has("x-ms-error-code", "InvalidBlockList")
	j.Put(signed+"&comp=blocklist", blockList("YmI=", "a+/=", "YmI=")).Is(201)
	j.twirp("FinalizeCacheEntryUpload", "k", `,"size_bytes":5`).Is(200, `"ok":false`)
	first := j.twirp("FinalizeCacheEntryUpload", "k", `,"size_bytes":"300012"`).Is(200, `"ok":true`)
	j.Put(signed, b).Is(409, "<Error>")

	archive := slices.Concat(b, a, b)
	download := j.restores(archive)
	j = j.restarted()
	download = j.moved(download)
	j.twirp("FinalizeCacheEntryUpload", "k", `,"sizeBytes":300012`).Holds(200, first.Body)
	j.Get(download, "x-ms-range: bytes=7-", "Range: bytes=0-0").Holds(206, archive[7:]).Has("Content-Range", "bytes 7-300011/300012")
	j.Get(download, "Range: bytes=0-0").Holds(206, archive[:1])
	j.Get(download, "Range: bytes=300012-").Is(416, "InvalidRange").Has("Content-Range", "bytes */300012")
	if head := j.Do("HEAD", download, nil).Is(200).Has("Content-Length", "300012").Has("Accept-Ranges", "bytes"); head.Header.Get("ETag") == "" {
		t.Fatal(head.Header)
	}
}

// These two spell out the fields' numbers, so that the schema is checked and not taken on trust.
func appendNumber(message []byte, field protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(message, field, protowire.VarintType), value)
}

func appendText(message []byte, field protowire.Number, value string) []byte {
	return protowire.AppendString(protowire.AppendTag(message, field, protowire.BytesType), value)
}

func TestProtobuf(t *testing.T) {
	j := newJob(t, Settings{})
	call := func(method string, message []byte) servertest.Reply {
		return j.Do("POST", twirpPrefix+cacheService+method, message, "Content-Type: application/protobuf")
	}
	key := appendText(appendText(nil, 1, "\x08\x05"), 2, "sccache/k")
	urlOf := func(reply servertest.Reply) string {
		fields, err := decodeCreate(reply.Body) // A reply's URL has the number of a request's key.
		testbed.Must(t, err)
		return fields.key
	}
	j.Put(urlOf(call("CreateCacheEntry", appendText(key, 3, "v1")).Is(200).Has("Content-Type", "application/protobuf")), nil).Is(201)
	call("FinalizeCacheEntryUpload", appendText(appendNumber(key, 3, 1), 4, "v1")).Is(200, "\x08\x00\x10\x00")
	call("FinalizeCacheEntryUpload", appendText(key, 4, "v1")).Is(200, "\x08\x01\x10")
	lookup := appendText(appendText(appendText(nil, 2, "absent"), 3, "scc"), 4, "v1")
	j.Get(urlOf(call("GetCacheEntryDownloadURL", lookup).Is(200, "\x1a\x09sccache/k"))).Holds(200, nil)
	call("GetCacheEntryDownloadURL", append(lookup, strings.Repeat("\x1a\x01k", 1000)...)).Is(400, "at most 32 keys")
	call("CreateCacheEntry", []byte("\x12\x7f")).Is(400, `"code":"invalid_argument"`)
}

func TestAnAbandonedReservationGivesWay(t *testing.T) {
	j := newJob(t, Settings{})
	abandoned := j.reserve("k")
	j.patch(abandoned, 0, []byte("x")).Is(204)
	j.tryReserve("k").Is(409)
	j.frontend.uploads.skew = idleLimit
	j.save("k")
	j.commit(abandoned, 1).Is(404)
	j.tryReserve("k").Is(409)
	j.finds("k", "k")
}

func TestSignatures(t *testing.T) {
	j := newJob(t, Settings{PublicURL: &url.URL{Scheme: "https", Host: "cache.example", Path: "/"}})
	j.save("done")
	upload, download := j.parse(j.twirp("CreateCacheEntry", "k", "")).UploadURL, j.parse(j.lookup("done")).ArchiveLocation
	if !strings.HasPrefix(upload, "https://cache.example/upload/") {
		t.Fatal(upload)
	}
	for method, signed := range map[string]string{"PUT": j.moved(upload), "GET": j.moved(download)} {
		path, query, _ := strings.Cut(signed, "?")
		for _, forged := range []string{path, path + "0?" + query, signed + "&ns=other", strings.Replace(signed, "exp=", "exp=9", 1), signed[:len(signed)-1]} {
			j.Do(method, forged, nil).Is(403, "<Code>AuthenticationFailed</Code>")
		}
		j.Do("DELETE", signed, nil).Is(403)
		j.frontend.uploads.skew = uploadLife
		j.Do(method, signed, nil).Is(403, "expired")
		j.frontend.uploads.skew = 0
	}
}

func TestBadRequestsStoreNothing(t *testing.T) {
	j := newJob(t, Settings{})
	for _, key := range []string{"", "a,b", "a\nb", strings.Repeat("k", 513), strings.Repeat("😀", 257)} {
		j.tryReserve(key).Is(400, `"message":"the key`)
		j.twirp("CreateCacheEntry", key, "").Is(400, `"code":"invalid_argument"`)
	}
	j.rest("POST", "caches", `{"key":"k"}`).Is(400, "version")
	j.rest("POST", "caches", `{"key":`).Is(400, "JSON")
	j.rest("POST", "caches", fmt.Sprintf(`{"key":"k","version":"v","cacheSize":%d}`, capacity)).Is(400, "over the limit")
	j.rest("GET", "cache?version=v", "").Is(400)
	j.twirp("Other", "k", "").Is(404, "bad_route")
	j.twirp("FinalizeCacheEntryUpload", "k", "").Is(200, `"ok":false`)
	j.patch("caches/12", 0, []byte("x")).Is(404)

	route, signed := j.reserve("v1"), j.parse(j.twirp("CreateCacheEntry", "v2", "")).UploadURL
	before := j.Local.Stats().Objects
	for _, contentRange := range []string{"", "bytes 5-4/*", "bytes -1-1/*", "bytes 0-1/*", "bytes 0-3/*", "bytes 99999999999-100000000001/*"} {
		j.rest("PATCH", route, "abc", "Content-Range: "+contentRange).Is(400, `"typeKey"`)
	}
	j.commit(route, -1).Is(400, "negative")
	for _, query := range []string{"&comp=block", "&comp=block&blockid=%21", "&comp=page"} {
		j.Put(signed+query, []byte("abc")).Is(400, "<Error>")
	}
	for _, list := range []string{"", "<BlockList>", "<Other/>", "<BlockList><Latest><Latest/></Latest></BlockList>"} {
		j.Put(signed+"&comp=blocklist", []byte(list)).Is(400, "malformed")
	}
	j.Put(signed, make([]byte, capacity/2+1)).Is(413, "<Error>")
	j.Raw("PUT " + j.moved(signed) + " HTTP/1.1\r\nHost: h\r\nContent-Length: 90000\r\n\r\n" + strings.Repeat("x", 80_000))
	if added := j.Local.Stats().Objects - before; added != 0 {
		t.Fatalf("%d objects were stored", added)
	}
}
