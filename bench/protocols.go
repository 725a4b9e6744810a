package main

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"strings"
	"sync"

	"rackcache/bench/internal/traffic"
)

func overConnections(wrap func(*traffic.Client) transport) dialer {
	return func(s *instance) (func() transport, func() error, error) {
		return func() transport { return wrap(traffic.Dial(s.address)) }, func() error { return nil }, nil
	}
}

// buck always stores by the binary protocol.
type buck struct {
	*traffic.Client
	thrift bool
}

func overBuck(thrift bool) dialer {
	return overConnections(func(c *traffic.Client) transport { return buck{c, thrift} })
}

func (c buck) upload(b blob) error {
	keys := append([]byte{0, 0, 0, 1, 0, byte(len(b.Hash))}, b.Hash...)
	block := slices.Concat(keys, []byte("\x00\x00\x00\x01\x00\x06TARGET\x00\x00\x00\x09//app:lib"))
	sum := crc32.Update(crc32.Update(crc32.ChecksumIEEE(block), crc32.IEEETable, b.Common), crc32.IEEETable, b.Serial[:])
	head := slices.Concat(keys, []byte{0, 0, 0, byte(len(block) + 4)}, binary.LittleEndian.AppendUint32(block, sum))
	return c.Do("PUT", "/artifacts/key", "", io.Discard, head, b.Common, b.Serial[:])
}

func (c buck) download(b blob) error {
	check := b.Checker()
	if !c.thrift {
		return check.Complete(c.Do("GET", "/artifacts/key/"+b.Hash, "", &afterSection{payload: check}))
	}
	// In the compact protocol: {1: FETCH, 101: {1: {1: key}}}.
	request := slices.Concat([]byte("\x15\xc8\x01\x0c\xca\x01\x1c\x18\x40"), []byte(b.Hash), []byte{0, 0, 0})
	return check.Complete(c.Do("POST", "/hybrid_thrift", "X-Thrift-Protocol: compact\r\n", &afterSection{payload: check},
		[]byte{0, 0, 0, byte(len(request))}, request))
}

// afterSection passes on what follows a length of 4 bytes and a section that long.
type afterSection struct {
	payload io.Writer
	length  []byte
	skipped int
}

func (w *afterSection) Write(p []byte) (int, error) {
	n := min(4-len(w.length), len(p))
	if w.length = append(w.length, p[:n]...); len(w.length) == 4 {
		skip := min(int(binary.BigEndian.Uint32(w.length))-w.skipped, len(p)-n)
		w.skipped, n = w.skipped+skip, n+skip
	}
	_, err := w.payload.Write(p[n:])
	return len(p), err
}

// actions speaks Twirp, and keys an entry by its archive's hash.
type actions struct{ *traffic.Client }

var overActions = overConnections(func(c *traffic.Client) transport { return actions{c} })

// call returns the path of the URL in the reply, if there is one.
func (c actions) call(method, key string) (path string, err error) {
	var body bytes.Buffer
	if err := c.Do("POST", "/twirp/github.actions.results.api.v1.CacheService/"+method, "", &body, fmt.Appendf(nil, `{"key":%q,"version":"v"}`, key)); err != nil {
		return "", err
	}
	var reply struct {
		OK   bool
		Up   string `json:"signed_upload_url"`
		Down string `json:"signed_download_url"`
	}
	if json.Unmarshal(body.Bytes(), &reply) != nil || !reply.OK {
		return "", fmt.Errorf("%s: %s", method, &body)
	}
	return strings.TrimPrefix(reply.Up+reply.Down, "http://"+c.Address), nil
}

func (c actions) upload(b blob) error {
	path, err := c.call("CreateCacheEntry", b.Hash)
	if err == nil {
		err = c.Do("PUT", path, "", io.Discard, b.Common, b.Serial[:])
	}
	if err == nil {
		_, err = c.call("FinalizeCacheEntryUpload", b.Hash)
	}
	return err
}

func (c actions) download(b blob) error {
	path, err := c.call("GetCacheEntryDownloadURL", b.Hash)
	if err != nil {
		return err
	}
	return c.Download(path, b)
}

// actionsDownloads looks each entry up only once, so that a read is one request, as it is of nginx.
type actionsDownloads struct {
	actions
	paths *sync.Map // from an archive's hash to its signed path
}

func overActionsDownloads(s *instance) (func() transport, func() error, error) {
	paths := new(sync.Map)
	return overConnections(func(c *traffic.Client) transport { return actionsDownloads{actions{c}, paths} })(s)
}

func (c actionsDownloads) download(b blob) error {
	if path, known := c.paths.Load(b.Hash); known {
		return c.Download(path.(string), b)
	}
	path, err := c.call("GetCacheEntryDownloadURL", b.Hash)
	if err != nil {
		return err
	}
	c.paths.Store(b.Hash, path)
	return c.Download(path, b)
}
