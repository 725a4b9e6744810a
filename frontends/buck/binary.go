package buck

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"net/http"
	"slices"

	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

func (f *frontend) serveBinary(r *server.Request) {
	x := &exchange{frontend: f, Request: r}
	var err error
	switch key, keyed := bytes.CutPrefix(r.After(artifactsPath), []byte("/")); {
	case len(key) == 0 && r.HTTP.IsPut():
		if err = x.storeBinary(); err == nil {
			r.HTTP.SetStatusCode(http.StatusAccepted)
		}
	case len(key) == 0:
		r.FailMethod("PUT")
	case !keyed:
		err = pagecache.ErrNotFound
	case r.IsRead():
		err = x.fetchBinary(string(key))
	default:
		r.FailMethod("GET, HEAD")
	}
	if err != nil {
		r.Refuse(err)
	}
}

func purge(r *server.Request) error {
	key := bytes.TrimPrefix(r.After(artifactsPath), []byte("/"))
	if !isKey(string(key)) {
		return server.ErrNoEntry
	}
	return r.Store.Purge(entries.Key(key))
}

func (x *exchange) fetchBinary(key string) error {
	target := string(x.HTTP.QueryArgs().Peek("target"))
	found, err := x.find(key, target, binaryForm)
	if err != nil {
		return err
	}
	x.Trace.Hit(itemOf(key, target), 0)
	head := make([]byte, 0, 4+len(found.description)+checksumBytes)
	head = binary.BigEndian.AppendUint32(head, found.BlockBytes+checksumBytes)
	head = binary.LittleEndian.AppendUint32(append(head, found.description...), found.CRC32)
	return x.deliver(server.Octets, head, []summary{found.summary})
}

func (x *exchange) storeBinary() error {
	outer := fieldReader{source: x.Body()}
	keys := outer.keyList()
	blockBytes := int64(outer.number(4, maxSectionBytes, "the metadata's length"))
	if err := cmp.Or(outer.err, checkKeys(keys)); err != nil {
		return err
	}
	var u *upload
	var checksum uint32
	err := x.receiveSection(blockBytes, func(block []byte) (err error) {
		if len(block) < checksumBytes {
			return fmt.Errorf("%w metadata: it has no checksum", failure.ErrInvalid)
		}
		block, checksum = block[:len(block)-checksumBytes], binary.LittleEndian.Uint32(block[len(block)-checksumBytes:])
		metadata, err := describeBlock(block, keys)
		if err == nil {
			u, err = x.newUpload(keys, block, metadata)
		}
		return err
	})
	if err != nil {
		return err
	}
	x.keepOnly(u.value)

	size := x.Body().Length()
	if size != pagecache.UnknownSize {
		size -= outer.read + blockBytes
	}
	return u.receive(size, func() error {
		if u.CRC32 != checksum {
			return fmt.Errorf("%w artifact: its checksum is %08x, not %08x", failure.ErrInvalid, u.CRC32, checksum)
		}
		return nil
	})
}

// receiveSection lends the request's next bytes to use.
func (x *exchange) receiveSection(size int64, use func([]byte) error) error {
	return x.Memory.Receive(x.Context(), x.Body(), size, maxSectionBytes, func(section []byte) error {
		if err := x.admitMetadata(size); err != nil {
			return err
		}
		return use(section)
	})
}

// describeBlock returns what a Thrift client is told of a block.
func describeBlock(block []byte, storedUnder []string) (*buckcache.ArtifactMetadata, error) {
	r := fieldReader{source: bytes.NewReader(block)}
	keys := r.keyList()
	metadata := &buckcache.ArtifactMetadata{Metadata: r.pairs(len(block))}
	if err := cmp.Or(r.err, checkKeys(keys)); err != nil {
		return nil, err
	}
	for _, key := range storedUnder {
		if !slices.Contains(keys, key) {
			return nil, fmt.Errorf("%w metadata: it does not list the key %s, so Buck would refuse every hit", failure.ErrInvalid, key)
		}
	}
	for _, key := range keys {
		metadata.RuleKeys = append(metadata.RuleKeys, &buckcache.RuleKey{HashString: &key})
	}
	return metadata, nil
}
