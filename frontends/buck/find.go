package buck

import (
	"cmp"
	"io"

	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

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

// find is safe for concurrent use.
func (x *exchange) find(key string, wanted want) (found hit, err error) {
	defer func() { x.lookups.Count(err == nil) }()
	if !isKey(key) {
		return hit{}, pagecache.ErrNotFound
	}
	entry, err := x.Store.Get(x.Context(), entries.Key([]byte(key)))
	if err != nil {
		return hit{}, err
	}
	defer entry.Close()
	var sound bool
	if found.summary, sound = decodeSummary(entry.Meta()); !sound || int64(found.BlockBytes) > entry.Size() {
		return hit{}, pagecache.ErrNotFound
	}
	if size, err := x.dataSize(&found.summary, wanted); err != nil || size != found.DataBytes {
		return hit{}, cmp.Or(err, pagecache.ErrNotFound)
	}
	offset, length := int64(0), int64(found.BlockBytes)
	switch wanted {
	case presenceOnly:
		return found, nil
	case thriftForm:
		offset, length = length, entry.Size()-length
	}
	if err := x.admitMetadata(length); err != nil {
		return hit{}, err
	}
	reader := entry.NewReader(offset, length)
	defer reader.Close()
	found.description = make([]byte, length)
	if _, err := io.ReadFull(reader, found.description); err != nil {
		return hit{}, failure.OfRead(err)
	}
	return found, nil
}

// Data of over maxFetchedBytes is sent as it arrives from a bucket.
const maxFetchedBytes = 4 << 20

// dataSize brings small data to the device if it is to be sent, which keeps it there.
func (x *exchange) dataSize(s *summary, wanted want) (int64, error) {
	key := contents.Key(s.Content[:])
	if size, local := x.Store.SizeLocal(key); local || s.DataBytes == 0 {
		return size, nil
	}
	if wanted == presenceOnly || s.DataBytes > maxFetchedBytes {
		size, _ := x.Store.Has(x.Context(), key)
		return size, nil
	}
	data, err := x.Store.Get(x.Context(), key)
	if err != nil {
		return 0, err
	}
	defer data.Close()
	return data.Size(), nil
}
