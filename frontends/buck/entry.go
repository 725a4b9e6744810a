package buck

import (
	"bytes"
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/zeebo/blake3"

	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

// contents are the artifacts' data, named by its BLAKE3 hash.
var contents = &origin.Space{
	Namespace: pagecache.NewNamespace("buck-data"),
	Folder:    "buck/data/",
	Path:      func(name []byte) string { return "buck/data/" + hex.EncodeToString(name) },
	Verify:    func(name []byte) origin.Verifier { return origin.HashVerifier(blake3.New(), name) },
}

// entries are named by a rule key. An entry's metadata is a summary. Its value is
// the binary protocol's block without the checksum, and then Thrift's
// ArtifactMetadata in the compact protocol, without the MD5.
var entries = &origin.Space{
	Namespace: pagecache.NewNamespace("buck-key"),
	Path:      func(name []byte) string { return "buck/keys/" + origin.Segment(string(name)) },
	References: func(_ *origin.BoundStore, _ []byte, entry *pagecache.Object, need func(...origin.Key)) error {
		if s, sound := decodeSummary(entry.Meta()); sound && s.DataBytes > 0 {
			need(contents.Key(s.Content[:]))
		}
		return nil
	},
}

// Spaces returns what origin.Options.Spaces needs.
func Spaces() []*origin.Space { return []*origin.Space{entries, contents} }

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
		return fmt.Errorf("%w store: it has %d keys, and must have 1 to %d", failure.ErrInvalid, len(keys), maxStoreKeys)
	}
	for _, key := range keys {
		if !isKey(key) {
			return fmt.Errorf("%w key %.80q: a key is an even number of lowercase hex digits, up to %d", failure.ErrInvalid, key, maxKeyDigits)
		}
	}
	return nil
}
