package origin

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"strings"
	"sync"

	"rackcache/pagecache"
)

// MaxMetaBytes bounds an object's metadata, so that S3 can keep it.
const MaxMetaBytes = 1 << 10

// A Space is a keyspace: one kind of a frontend's objects. Its namespace and its paths are
// stored formats.
type Space struct {
	Namespace pagecache.Namespace
	// Path returns where an object lies below a bucket's prefix. If it is nil, the
	// objects stay on the device.
	Path func(name []byte) string
	// Verify is set where a name fixes the content. Other objects may be
	// replaced, and are verified by a checksum that is kept beside them.
	Verify func(name []byte) Verifier
	// Folder may be set beside Verify, to what all paths start with. A purge then has less
	// to look at. See also Options.Spaces.
	Folder string
	// References is set where an object is useless without others. It calls need for each
	// of those, with all the keys that it may have, and the object goes to a bucket only
	// after them. It may read the store, and pagecache.ErrNotFound then means the same as a
	// reference that is missing. See also Options.Spaces.
	References func(store *BoundStore, name []byte, object *pagecache.Object, need func(anyOf ...Key)) error
}

// A spaceSet finds the keyspaces that have References, for an entry that names only a key.
type spaceSet struct{ byNamespace sync.Map }

func (s *spaceSet) add(space *Space) {
	if space.References != nil && s.find(space.Namespace) != space {
		s.byNamespace.Store(space.Namespace, space)
	}
}

func (s *spaceSet) find(n pagecache.Namespace) *Space {
	found, _ := s.byNamespace.Load(n.Within(""))
	space, _ := found.(*Space)
	return space
}

// Key returns the key of that name. It does not copy the name.
func (s *Space) Key(name []byte) Key { return Key{s, name} }

// A Key names an object.
type Key struct {
	Space *Space
	Name  []byte
}

func (k Key) clone() Key { return Key{k.Space, bytes.Clone(k.Name)} }

// maxSegmentBytes suits the servers that keep each object as a file.
const maxSegmentBytes = 200

// Segment returns a client's text as one segment of a path. Bytes other than
// letters, digits, "-", "_" and an inner "." become "=" and two hex digits. A
// result that is too long keeps its start, and ends in "~" and a hash of the text.
func Segment(text string) string {
	var segment strings.Builder
	for i, c := range []byte(text) {
		if isAlphanumeric(c) || c == '-' || c == '_' || c == '.' && i > 0 {
			segment.WriteByte(c)
		} else {
			fmt.Fprintf(&segment, "=%02x", c)
		}
	}
	if segment.Len() > maxSegmentBytes {
		return fmt.Sprintf("%s~%x", segment.String()[:segmentStartBytes], sha256.Sum256([]byte(text)))
	}
	return segment.String()
}

func isAlphanumeric(c byte) bool {
	return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
}

// SegmentStart returns what the Segment of any text with this prefix starts with.
func SegmentStart(prefix string) string {
	segment := Segment(prefix)
	return segment[:min(len(segment), segmentStartBytes)]
}

const segmentStartBytes = maxSegmentBytes - 1 - 2*sha256.Size

func (s *BoundStore) localKey(key Key) pagecache.Key {
	return key.Space.Namespace.Within(s.caller.Tenant).Key(key.Name)
}

const tenantsFolder = "namespaces/"

func tenantFolder(tenant string) string {
	if tenant == "" {
		return ""
	}
	return tenantsFolder + Segment(tenant) + "/"
}

func (s *BoundStore) path(key Key) string {
	return tenantFolder(s.caller.Tenant) + key.Space.Path(key.Name)
}

func (s *BoundStore) target(key Key) target {
	return target{s.localKey(key), s.path(key), key.Space.Verify == nil}
}
