package actions

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	uploadPrefix, downloadPrefix = "/upload/", "/download/"
	// An upload's URL lasts as long as a job can.
	uploadLife, downloadLife = 6 * time.Hour, time.Hour
)

// signingPurpose chooses the secret. A signature covers a path and named values, and
// not the query, as SDKs add to that and reorder it.
const signingPurpose = "actions URLs"

func (c *cache) signedURL(r *server.Request, path string, life time.Duration) string {
	expiry := strconv.FormatInt(time.Now().Add(life).Unix(), 10)
	query := url.Values{"exp": {expiry}, "sig": {c.store.Sign(signingPurpose, path, expiry)}}
	if tenant := c.store.Tenant(); tenant != "" {
		query.Set("ns", tenant)
	}
	// This only says whose traffic the transfer is, so it needs no signature.
	if handle := c.trace.Handle(); handle != 0 {
		query.Set("build", strconv.FormatUint(handle, 36))
	}
	base := r.BaseURL()
	if c.options.PublicURL != nil {
		base = strings.TrimRight(c.options.PublicURL.String(), "/")
	}
	return base + path + "?" + query.Encode()
}

// verify returns the cache that a signed URL is for.
func (f *service) verify(r *server.Request) (cache, error) {
	query := r.HTTP.QueryArgs()
	c, expiry := f.cacheOf(r), string(query.Peek("exp"))
	if c.store = r.Store.Redeem(signingPurpose, string(r.Path), expiry, string(query.Peek("ns")), query.Peek("sig")); c.store == nil {
		return cache{}, failure.Denied.Errorf("the URL's signature is wrong")
	}
	if seconds, _ := strconv.ParseInt(expiry, 10, 64); f.uploads.since(time.Unix(seconds, 0)) > 0 {
		return cache{}, failure.Denied.Errorf("the URL has expired")
	}
	handle, _ := strconv.ParseUint(string(query.Peek("build")), 36, 64)
	r.Trace.Tenant = c.store.Tenant()
	r.Trace.Join(handle)
	c.store = new(c.store.WritingAs(origin.Author{Writer: r.Trace.Login, Tool: r.Trace.Tool}))
	return c, nil
}

func (c *cache) uploadURL(r *server.Request, id uint64) string {
	return c.signedURL(r, uploadPrefix+strconv.FormatUint(id, 10), uploadLife)
}

// downloadURL has a hash where the specification has the key, which URLs would mangle.
func (c *cache) downloadURL(r *server.Request, archive origin.Key) string {
	path := fmt.Sprintf("%s%x/%d.tgz", downloadPrefix, archive.Name[:halfBytes], binary.BigEndian.Uint64(archive.Name[halfBytes:]))
	return c.signedURL(r, path, downloadLife)
}

// archiveAt reads a path that downloadURL has made.
func archiveAt(path []byte) (archive origin.Key, id uint64) {
	digits, file, _ := bytes.Cut(path[len(downloadPrefix):], []byte("/"))
	hash, _ := hex.AppendDecode(make([]byte, 0, halfBytes+8), digits)
	id, _ = strconv.ParseUint(string(bytes.TrimSuffix(file, []byte(".tgz"))), 10, 64)
	return archives.Key(binary.BigEndian.AppendUint64(hash, id)), id
}
