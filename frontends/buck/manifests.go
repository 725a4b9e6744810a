package buck

import (
	"fmt"

	"rackcache/frontends/buck/internal/buckcache"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
	"rackcache/pagecache"
)

const maxManifestKeyBytes = 1024

// manifests are a Manifest in the compact protocol, named by its key.
var manifests = &origin.Space{
	Namespace: pagecache.NewNamespace("buck-manifest"),
	Path:      func(name []byte) string { return "buck/manifests/" + origin.Segment(string(name)) },
}

func checkManifestKey(key *string) error {
	if key == nil || *key == "" || len(*key) > maxManifestKeyBytes {
		return errLacks(fmt.Sprintf("manifest key of 1 to %d bytes", maxManifestKeyBytes))
	}
	return nil
}

// changeManifest keeps an append from undoing another change.
func (c *call) changeManifest(key *string, change func(origin.Key) error) error {
	if err := checkManifestKey(key); err != nil {
		return err
	}
	stored := manifests.Key([]byte(*key))
	// Room comes before the lock, so that nobody waits for memory while holding that.
	if size, _ := c.Store.SizeLocal(stored); size > 0 {
		if err := c.admitMetadata(size); err != nil {
			return err
		}
	}
	defer c.manifestLocks.Lock([]byte(*key)).Unlock()
	return change(stored)
}

// readManifest returns no values for one that is absent. A failure is an error, or an
// append would drop the values that could not be read.
func (c *call) readManifest(key origin.Key, admit func(bytes int64) error) ([][]byte, error) {
	var stored buckcache.Manifest
	var encoded []byte
	object, err := c.Store.Get(c.Context(), key)
	if err == nil {
		defer object.Close()
		if err = admit(object.Size()); err == nil {
			encoded, err = object.AppendTo(nil)
		}
	}
	if err != nil && !failure.IsMiss(failure.OfRead(err)) {
		return nil, err
	}
	if err != nil || compact.decode(encoded, &stored) != nil || stored.Values == nil {
		return [][]byte{}, nil
	}
	return stored.Values, nil
}

func (c *call) writeManifest(key origin.Key, values [][]byte) error {
	encoded, err := compact.encode(nil, &buckcache.Manifest{Values: values})
	if err != nil {
		return err
	}
	if len(values) > maxItems || len(encoded) > maxSectionBytes {
		return fmt.Errorf("%w: a manifest has at most %d values and %d bytes", pagecache.ErrTooLarge, maxItems, maxSectionBytes)
	}
	return c.Store.Put(key, nil, encoded)
}

func manifestOf(holder *buckcache.ManifestHolder) *buckcache.Manifest {
	if holder == nil || holder.Manifest == nil {
		return &buckcache.Manifest{}
	}
	return holder.Manifest
}

func keyOf(name *buckcache.ManifestName) *string {
	if name == nil {
		return nil
	}
	return name.ManifestKey
}

func (c *call) fetchManifest() error {
	key := keyOf(c.request.ManifestFetchRequest)
	if err := checkManifestKey(key); err != nil {
		return err
	}
	values, err := c.readManifest(manifests.Key([]byte(*key)), c.admitMetadata)
	c.response.ManifestFetchResponse = &buckcache.ManifestHolder{Manifest: &buckcache.Manifest{Key: key, Values: values}}
	return err
}

func (c *call) setManifest() error {
	manifest := manifestOf(c.request.ManifestSetRequest)
	c.response.ManifestSetResponse = &buckcache.Empty{}
	return c.changeManifest(manifest.Key, func(key origin.Key) error { return c.writeManifest(key, manifest.Values) })
}

func (c *call) appendManifest() error {
	manifest := manifestOf(c.request.ManifestAppendRequest)
	c.response.ManifestAppendResponse = &buckcache.Empty{}
	return c.changeManifest(manifest.Key, func(key origin.Key) error {
		values, err := c.readManifest(key, func(int64) error { return nil })
		if err != nil {
			return err
		}
		return c.writeManifest(key, append(values, manifest.Values...))
	})
}

func (c *call) deleteManifest() error {
	c.response.ManifestDeleteResponse = &buckcache.Empty{}
	return c.changeManifest(keyOf(c.request.ManifestDeleteRequest), c.Store.Delete)
}
