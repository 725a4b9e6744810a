package buck

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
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

func itemOf(key, target string) activity.Item {
	return activity.Item{Path: func() string { return artifactsPath + "/" + key }, Name: []byte(key), Target: []byte(target)}
}

// find is safe for concurrent use. It tells the trace of a miss, and leaves a hit to its caller.
// A question for presence is neither, as Buck goes on to fetch or to store.
func (x *exchange) find(key, target string, wanted want) (found hit, err error) {
	found, err = x.read(key, wanted)
	if x.lookups.Count(err == nil); wanted == presenceOnly {
		x.Trace.Mention(itemOf(key, target).Path)
	} else if errors.Is(err, errDataGone) {
		x.Trace.Miss(itemOf(key, target), explainData(x.Request, &found.summary))
	} else if err != nil {
		x.Trace.Miss(itemOf(key, target), x.ExplainMiss(entries.Key([]byte(key)), err))
	}
	return found, err
}

var errDataGone = fmt.Errorf("the artifact's data: %w", pagecache.ErrNotFound)

func explainData(r *server.Request, s *summary) activity.Explanation {
	return activity.ExplainOutput("its data", r.Store.Absence(contents.Key(s.Content[:])))
}

// inspect gives the size of an artifact's data, and the rest of its key's entry.
func inspect(r *server.Request) (server.Entry, error) {
	key := bytes.TrimPrefix(r.After(artifactsPath), []byte("/"))
	if !isKey(string(key)) {
		return server.Entry{}, server.ErrNoEntry
	}
	described, quiet := r.Inspect(entries.Key(key)), r.Store.Inspecting()
	if !described.Present {
		return described, nil
	}
	entry, err := quiet.Get(r.Context(), entries.Key(key))
	if err != nil {
		return described, err
	}
	defer entry.Close()
	if s, sound := decodeSummary(entry.Meta()); sound {
		if _, present := quiet.Has(r.Context(), contents.Key(s.Content[:])); !present && s.DataBytes > 0 {
			described.Present, described.Explanation = false, explainData(r, &s)
		}
		described.Size = &s.DataBytes
	}
	return described, nil
}

// read returns the summary beside errDataGone too.
func (x *exchange) read(key string, wanted want) (found hit, err error) {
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
	if size, err := x.dataSize(&found.summary, wanted); err != nil && !failure.IsMiss(err) {
		return hit{}, err
	} else if size != found.DataBytes {
		return found, errDataGone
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
