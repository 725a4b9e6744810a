package buck

import (
	"fmt"

	"rackcache/frontends/buck/internal/buckcache"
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
	// Memory comes before the lock, as it has for a large request.
	c.memory.take(smallWorkBytes+1, 2*maxSectionBytes)
	defer c.manifestLocks.Lock([]byte(*key)).Unlock()
	return change(manifests.Key([]byte(*key)))
}

// readManifest returns no values for one that is absent.
func (c *call) readManifest(key origin.Key) [][]byte {
	var stored buckcache.Manifest
	if object, err := c.store.Get(c.Context(), key); err == nil {
		defer object.Close()
		if c.memory.take(object.Size(), 3*maxSectionBytes) {
			if encoded, err := object.AppendTo(nil); err == nil && compact.decode(encoded, &stored) == nil && stored.Values != nil {
				return stored.Values
			}
		}
	}
	return [][]byte{}
}

func (c *call) writeManifest(key origin.Key, values [][]byte) error {
	encoded, err := compact.encode(nil, &buckcache.Manifest{Values: values})
	if err != nil {
		return err
	}
	if len(values) > maxItems || len(encoded) > maxSectionBytes {
		return fmt.Errorf("%w: a manifest has at most %d values and %d bytes", pagecache.ErrTooLarge, maxItems, maxSectionBytes)
	}
	return c.store.Put(key, nil, encoded)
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
	values := c.readManifest(manifests.Key([]byte(*key)))
	c.response.ManifestFetchResponse = &buckcache.ManifestHolder{Manifest: &buckcache.Manifest{Key: key, Values: values}}
	return nil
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
		return c.writeManifest(key, append(c.readManifest(key), manifest.Values...))
	})
}

func (c *call) deleteManifest() error {
	c.response.ManifestDeleteResponse = &buckcache.Empty{}
	return c.changeManifest(keyOf(c.request.ManifestDeleteRequest), c.store.Delete)
}
