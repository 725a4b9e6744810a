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
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/origin"
	"rackcache/pagecache"
)

// hasherBytes are the state of BLAKE3.
const hasherBytes = 12 << 10

// An upload is a store whose description has been read, and whose data is to come.
type upload struct {
	*exchange
	keys   []string
	target string
	value  []byte // of each key's entry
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
	return &upload{x, keys, cmp.Or(metadata.GetBuildTarget(), metadata.Metadata["TARGET"]), slices.Concat(block, encoded), summary{CRC32: crc32.ChecksumIEEE(block), BlockBytes: uint32(len(block))}}, nil
}

// receive reads the rest of the request as the data, and stores the artifact if
// verify accepts its summary. The size may be pagecache.UnknownSize.
func (u *upload) receive(size int64, verify func() error) error {
	data := &deduplicator{writer: u.Store.NewWriter(size)}
	defer data.close()
	if err := data.writer.Err(); err != nil {
		return err
	}
	u.Memory.Charge(openingBytes + hasherBytes)
	buffer := budget.Scratch.Get(openingBytes)
	defer budget.Scratch.Put(buffer)
	body := io.Reader(u.Body())
	if size != pagecache.UnknownSize {
		body = io.LimitReader(body, size+1)
	}
	n, err := io.ReadFull(body, *buffer)
	if errors.Is(err, server.ErrCutOff) {
		return err
	}
	opening := blake3.Sum256((*buffer)[:n])
	hint := hints.Key(binary.BigEndian.AppendUint64(opening[:], uint64(size)))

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
		return fmt.Errorf("%w payload: it is not the %d bytes that were declared", failure.ErrInvalid, size)
	}
	content.Sum(u.Content[:0])
	sum.Sum(u.MD5[:0])
	if err := verify(); err != nil {
		return err
	}
	if err := u.commitData(data, hint); err != nil {
		return err
	}
	if err := u.commitEntries(); err != nil {
		return err
	}
	u.Trace.Upload(itemOf(u.keys[0], u.target), u.DataBytes)
	return nil
}

type crcWriter uint32

func (c *crcWriter) Write(p []byte) (int, error) {
	*c = crcWriter(crc32.Update(uint32(*c), crc32.IEEETable, p))
	return len(p), nil
}

func (u *upload) commitData(data *deduplicator, hint origin.Key) error {
	key := contents.Key(u.Content[:])
	if _, stored := u.Store.SizeLocal(key); stored || u.DataBytes == 0 {
		return nil
	}
	if err := data.diverge(); err != nil {
		return err
	}
	if err := data.writer.CommitIfAbsent(key, nil); err != nil && !errors.Is(err, pagecache.ErrExists) {
		return err
	}
	if u.DataBytes < openingBytes {
		return nil
	}
	return u.Store.Put(hint, u.Content[:], nil)
}

// commitEntries writes a large value once, and has the keys share its bytes.
func (u *upload) commitEntries() error {
	const maxCopiedValueBytes = 64 << 10 // The store keeps up to that in one record.
	meta, failures := u.encode(), make([]error, len(u.keys))
	add := func(w *origin.Writer) error {
		_, err := w.Write(u.value)
		return err
	}
	if len(u.value) > maxCopiedValueBytes {
		w := u.Store.NewWriter(int64(len(u.value)))
		_ = add(w) // Finish has the error.
		shared, err := w.Finish()
		if err != nil {
			return err
		}
		defer shared.Close()
		add = func(w *origin.Writer) error { return w.Splice(shared, 0, shared.Size()) }
	}
	server.Parallel(len(u.keys), func(i int) {
		w := u.Store.NewWriter(int64(len(u.value)))
		defer w.Close()
		w.PlaceBeside(contents.Key(u.Content[:]))
		failures[i] = cmp.Or(add(w), w.Commit(entries.Key([]byte(u.keys[i])), meta))
	})
	return cmp.Or(failures...)
}
