package actions

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"net/url"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	uploadPrefix, downloadPrefix = "/upload/", "/download/"
	// An upload's URL lasts as long as a job can.
	uploadLife, downloadLife = 6 * time.Hour, time.Hour
)

// A signer signs a path and named values, as SDKs add to the query and reorder it.
type signer struct{ secret []byte }

func (s signer) signature(path, tenant, expiry string) string {
	mac := hmac.New(sha256.New, s.secret)
	fmt.Fprintf(mac, "%q %q %q", path, tenant, expiry)
	return hex.EncodeToString(mac.Sum(nil))
}

func (c *cache) signedURL(r *server.Request, path string, life time.Duration) string {
	expiry := strconv.FormatInt(time.Now().Add(life).Unix(), 10)
	query := url.Values{"exp": {expiry}, "sig": {c.signer.signature(path, c.tenant, expiry)}}
	if c.tenant != "" {
		query.Set("ns", c.tenant)
	}
	base := r.BaseURL()
	if c.options.PublicURL != nil {
		base = strings.TrimRight(c.options.PublicURL.String(), "/")
	}
	return base + path + "?" + query.Encode()
}

// verify returns the cache that a signed URL is for.
func (f *Frontend) verify(r *server.Request) (cache, error) {
	query := r.HTTP.QueryArgs()
	tenant, expiry := string(query.Peek("ns")), string(query.Peek("exp"))
	if !hmac.Equal(query.Peek("sig"), []byte(f.signer.signature(string(r.Path), tenant, expiry))) {
		return cache{}, failure{denied, "the URL's signature is wrong"}
	}
	if seconds, _ := strconv.ParseInt(expiry, 10, 64); f.uploads.since(time.Unix(seconds, 0)) > 0 {
		return cache{}, failure{denied, "the URL has expired"}
	}
	return f.cacheOf(r, tenant), nil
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
	var hash []byte
	_, _ = fmt.Sscanf(string(path), downloadPrefix+"%x/%d.tgz", &hash, &id)
	return archives.Key(binary.BigEndian.AppendUint64(hash, id)), id
}
