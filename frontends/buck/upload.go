package buck

import (
	"cmp"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/zeebo/blake3"

	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

// An upload is a store whose description has been read, and whose data is to come.
// It must be closed.
type upload struct {
	*exchange
	keys  []string
	value parcel
	summary
}

func (x *exchange) newUpload(keys []string, block []byte, metadata *buckcache.ArtifactMetadata) (*upload, error) {
	encoded, err := compact.encode(nil, metadata)
	if err != nil {
		return nil, err
	}
	if len(block) > maxSectionBytes {
		return nil, fmt.Errorf("%w: the limit for an artifact's metadata is %d bytes", pagecache.ErrTooLarge, maxSectionBytes)
	}
	u := &upload{exchange: x, keys: keys, summary: summary{CRC32: crc32.ChecksumIEEE(block), BlockBytes: uint32(len(block))}}
	u.value, err = pack(x.store.Local(), slices.Concat(block, encoded))
	return u, err
}

func (u *upload) close() { u.value.close() }

// receive reads the rest of the request as the data, and stores the artifact if
// verify accepts its summary. The size may be pagecache.UnknownSize.
func (u *upload) receive(size int64, verify func() error) error {
	buffer := server.Scratch.Get(openingBytes)
	defer server.Scratch.Put(buffer)
	body := io.Reader(u.Body())
	if size != pagecache.UnknownSize {
		body = io.LimitReader(body, size+1)
	}
	n, err := io.ReadFull(body, *buffer)
	if errors.Is(err, server.ErrCutOff) {
		return err
	}
	opening := blake3.Sum256((*buffer)[:n])
	hint := hints.Within(u.Tenant).Key(binary.BigEndian.AppendUint64(opening[:], uint64(size)))

	data := &deduplicator{writer: u.store.Local().NewWriter(size)}
	defer data.close()
	if n == openingBytes {
		data.twin = u.follow(hint)
	}
	content, sum := blake3.New(), md5.New()
	sink := io.MultiWriter(content, sum, (*crcWriter)(&u.CRC32), data)
	if _, err := sink.Write((*buffer)[:n]); err != nil {
		return err
	}
	rest, err := io.CopyBuffer(sink, body, *buffer)
	if err != nil {
		return err
	}
	if u.DataBytes = int64(n) + rest; size != pagecache.UnknownSize && u.DataBytes != size {
		return fmt.Errorf("%w payload: it is not the %d bytes that were declared", errInvalid, size)
	}
	content.Sum(u.Content[:0])
	sum.Sum(u.MD5[:0])
	if err := verify(); err != nil {
		return err
	}
	if err := u.commitData(data, hint); err != nil {
		return err
	}
	return u.commitEntries()
}

type crcWriter uint32

func (c *crcWriter) Write(p []byte) (int, error) {
	*c = crcWriter(crc32.Update(uint32(*c), crc32.IEEETable, p))
	return len(p), nil
}

func (u *upload) commitData(data *deduplicator, hint pagecache.Key) error {
	key := contents.Key(u.Content[:])
	if _, stored := u.store.SizeLocal(key); stored || u.DataBytes == 0 {
		return nil
	}
	if err := data.diverge(); err != nil {
		return err
	}
	if err := u.store.CommitIfAbsent(data.writer, key, nil); err != nil && !errors.Is(err, pagecache.ErrExists) {
		return err
	}
	if u.DataBytes < openingBytes {
		return nil
	}
	return u.store.Local().Put(hint, u.Content[:], nil)
}

func (u *upload) commitEntries() error {
	meta, failures := u.encode(), make([]error, len(u.keys))
	server.Parallel(len(u.keys), func(i int) {
		w := u.store.Local().NewWriter(u.value.size())
		defer w.Close()
		if failures[i] = u.value.addTo(w); failures[i] == nil {
			failures[i] = u.store.Commit(w, entries.Key([]byte(u.keys[i])), meta)
		}
	})
	return cmp.Or(failures...)
}
