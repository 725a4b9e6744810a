package buck

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/zeebo/blake3"

	"rackcache/origin"
	"rackcache/pagecache"
)

// contents are the artifacts' data, named by its BLAKE3 hash.
var contents = &origin.Space{
	Namespace: pagecache.NewNamespace("buck-data"),
	Path:      func(name []byte) string { return "buck/data/" + hex.EncodeToString(name) },
	Verify:    func(name []byte) origin.Verifier { return origin.HashVerifier(blake3.New(), name) },
}

// entries are named by a rule key. An entry's metadata is a summary. Its value is
// the binary protocol's block without the checksum, and then Thrift's
// ArtifactMetadata in the compact protocol, without the MD5.
var entries = &origin.Space{
	Namespace: pagecache.NewNamespace("buck-key"),
	Path:      func(name []byte) string { return "buck/keys/" + origin.Segment(string(name)) },
}

// A summary is stored as these fields in order, big-endian.
type summary struct {
	Content    [32]byte
	DataBytes  int64
	MD5        [md5.Size]byte
	CRC32      uint32 // of the block and the data
	BlockBytes uint32
}

func (s *summary) encode() []byte {
	meta := binary.BigEndian.AppendUint64(bytes.Clone(s.Content[:]), uint64(s.DataBytes))
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(append(meta, s.MD5[:]...), s.CRC32), s.BlockBytes)
}

func decodeSummary(meta []byte) (s summary, sound bool) {
	if len(meta) != 64 {
		return s, false
	}
	return summary{
		[32]byte(meta), int64(binary.BigEndian.Uint64(meta[32:])), [md5.Size]byte(meta[40:]),
		binary.BigEndian.Uint32(meta[56:]), binary.BigEndian.Uint32(meta[60:]),
	}, true
}

// isKey is what Buck demands of each key in a hit.
func isKey(key string) bool {
	return key != "" && len(key) <= maxKeyDigits && len(key)%2 == 0 && strings.Trim(key, "0123456789abcdef") == ""
}

func checkKeys(keys []string) error {
	if len(keys) == 0 || len(keys) > maxStoreKeys {
		return fmt.Errorf("%w store: it has %d keys, and must have 1 to %d", errInvalid, len(keys), maxStoreKeys)
	}
	for _, key := range keys {
		if !isKey(key) {
			return fmt.Errorf("%w key %.80q: a key is an even number of lowercase hex digits, up to %d", errInvalid, key, maxKeyDigits)
		}
	}
	return nil
}

// A want says how much of an artifact a lookup is for.
type want int

const (
	presenceOnly want = iota
	binaryForm
	thriftForm
)

// A hit is an artifact whose data is present.
type hit struct {
	summary
	description []byte // in the form that was wanted
}

var errNoRoom = errors.New("the reply has no room for more metadata")

// find returns a hit, pagecache.ErrNotFound or errNoRoom. It is safe for concurrent use.
func (x *exchange) find(key string, wanted want) (found hit, err error) {
	defer func() { x.lookups.Count(err == nil) }()
	if !isKey(key) {
		return hit{}, pagecache.ErrNotFound
	}
	entry, err := x.store.Get(x.Context(), entries.Key([]byte(key)))
	if err != nil {
		return hit{}, err
	}
	defer entry.Close()
	var sound bool
	if found.summary, sound = decodeSummary(entry.Meta()); !sound || int64(found.BlockBytes) > entry.Size() || !x.hasData(&found.summary, wanted) {
		return hit{}, pagecache.ErrNotFound
	}
	offset, length := int64(0), int64(found.BlockBytes)
	switch wanted {
	case presenceOnly:
		return found, nil
	case thriftForm:
		offset, length = length, entry.Size()-length
	}
	if !x.memory.take(length, 2*maxSectionBytes) {
		return hit{}, errNoRoom
	}
	reader := entry.NewReader(offset, length)
	defer reader.Close()
	found.description = make([]byte, length)
	if _, err := io.ReadFull(reader, found.description); err != nil {
		return hit{}, pagecache.ErrNotFound
	}
	return found, nil
}

// hasData brings the data to the device if it is to be sent, which keeps it there.
func (x *exchange) hasData(s *summary, wanted want) bool {
	key, sizes := contents.Key(s.Content[:]), [1]int64{}
	if size, local := x.store.SizeLocal(key); local || s.DataBytes == 0 {
		return size == s.DataBytes
	}
	if wanted == presenceOnly {
		x.store.Sizes(x.Context(), []origin.Key{key}, sizes[:])
		return sizes[0] == s.DataBytes
	}
	data, err := x.store.Get(x.Context(), key)
	if err != nil {
		return false
	}
	defer data.Close()
	return data.Size() == s.DataBytes
}

// A delivery is a response: a head, and then the data of some hits, which is
// opened only as its turn comes.
type delivery struct {
	*exchange
	head parcel
	hits []summary
}

// deliver returns an error only if nothing was answered.
func (x *exchange) deliver(contentType string, head []byte, hits []summary) (err error) {
	d := &delivery{exchange: x, hits: hits}
	if d.head, err = pack(x.store.Local(), head); err != nil {
		return err
	}
	length := d.head.size()
	for _, s := range hits {
		length += s.DataBytes
	}
	return x.SendGathered(contentType, length, d)
}

func (d *delivery) WriteTo(w io.Writer) (total int64, err error) {
	total, err = d.head.writeTo(w)
	for i := 0; i < len(d.hits) && err == nil; i++ {
		if d.hits[i].DataBytes == 0 {
			continue
		}
		var data *pagecache.Object
		if data, err = d.store.Get(d.Context(), contents.Key(d.hits[i].Content[:])); err == nil {
			var n int64
			n, err = writeObject(w, data)
			total += n
			_ = data.Close()
		}
	}
	return total, err
}

func (d *delivery) Close() error {
	d.head.close()
	return nil
}
