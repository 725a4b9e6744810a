package bazel

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"rackcache/origin"
	"rackcache/pagecache"
)

// HeldAsset returns an asset's digest, if the device has it and nothing needs hashing.
func (c *Cache) HeldAsset(ctx context.Context, a Asset) (Digest, bool) {
	for _, checksum := range a.reusable() {
		if checksum.isEmpty() {
			return newDigest(a.algorithm, []byte(emptyHashes[a.algorithm]), 0), true
		}
		if d, found := c.follow(ctx, checksum, a.algorithm, onDevice); found && c.service.proven.has(checksum, d) {
			if d.Size, found = c.store.SizeLocal(blobs.Key(d.name())); found {
				return d, true
			}
		}
	}
	return Digest{}, false
}

// FindAsset also asks the origins, and takes a blob that is stored under another function.
// It may have to read the whole blob. Whatever cannot be read is a miss, so that it is downloaded.
func (c *Cache) FindAsset(ctx context.Context, a Asset) (Digest, error) {
	for _, checksum := range a.reusable() {
		// The last two are the functions that builds use.
		candidates := []int{a.algorithm, int(checksum.algorithm), sha256Index, blake3Index}
		for i, algorithm := range candidates {
			if slices.Contains(candidates[:i], algorithm) {
				continue
			}
			d, found := c.follow(ctx, checksum, algorithm, inBucketsToo)
			if found && algorithm == a.algorithm && c.service.proven.has(checksum, d) {
				if d.Size, found = c.bringToDevice(ctx, blobs.Key(d.name())); found {
					return d, nil
				}
			}
			if !found {
				continue
			}
			if d, err := c.adopt(ctx, a, d); !errors.Is(err, errNotTheAsset) {
				return d, err
			}
		}
	}
	return Digest{}, fmt.Errorf("the box has no blob with the checksum %v: %w", a, pagecache.ErrNotFound)
}

// bringToDevice takes no origin's word that it has a blob. A client that was told of a hit
// fails its build if it then cannot read the blob, whereas a mirror can still be tried now.
func (c *Cache) bringToDevice(ctx context.Context, key origin.Key) (size int64, found bool) {
	size, found = c.store.Has(ctx, key)
	if !found || size > c.MaxBlobBytes() || c.store.Health() != nil {
		return size, found // The device could not take a mirror's copy either, and an origin's is passed through.
	}
	blob, err := c.store.Get(ctx, key)
	if err != nil {
		return 0, false
	}
	defer blob.Close()
	return blob.Size(), true
}

var errNotTheAsset = errors.New("the blob cannot be read, or has another checksum")

// adopt hashes a stored blob, and gives it the asset's digest too. The two share their bytes.
func (c *Cache) adopt(ctx context.Context, a Asset, stored Digest) (Digest, error) {
	blob, err := c.open(ctx, stored)
	if err != nil {
		return Digest{}, errNotTheAsset
	}
	defer blob.Close()
	hasher, reader := newAssetHasher(a), blob.NewReader(0, blob.Size())
	_, err = reader.WriteTo(untilDone{ctx, hasher})
	if reader.Close(); err != nil || !slices.ContainsFunc(a.reusable(), hasher.has) {
		return Digest{}, errNotTheAsset
	}
	d := hasher.digest()
	if !c.holds(d) {
		w := c.store.NewWriter(d.Size)
		defer w.Close()
		w.SetContext(ctx)
		if err := w.Splice(blob, 0, d.Size); err != nil {
			return d, err
		}
		if err := commitBlob(w, d); err != nil {
			return d, err
		}
	}
	_ = c.putAliases(ctx, hasher) // A store that takes no uploads can still serve the blob.
	return d, nil
}

type untilDone struct {
	ctx context.Context
	to  io.Writer
}

func (w untilDone) Write(p []byte) (int, error) {
	if err := w.ctx.Err(); err != nil {
		return 0, err
	}
	return w.to.Write(p)
}

func (c *Cache) putAliases(ctx context.Context, h *assetHasher) (err error) {
	for _, checksum := range h.asset.reusable() {
		if h.has(checksum) {
			err = errors.Join(err, c.putAlias(ctx, checksum, h.digest()))
		}
	}
	return err
}

// An AssetUpload is an Upload whose digest is known only at its end. It must be closed.
type AssetUpload struct {
	hasher *assetHasher
	writer *origin.Writer
}

// NewAssetUpload begins an asset of a size that may be pagecache.UnknownSize. It waits for room until ctx ends.
func (c *Cache) NewAssetUpload(ctx context.Context, a Asset, size int64) *AssetUpload {
	u := &AssetUpload{newAssetHasher(a), c.store.NewWriter(size)}
	u.writer.SetContext(ctx)
	return u
}

// Receive reads the whole content. It returns a *MismatchError if that is not the asset.
func (u *AssetUpload) Receive(content io.Reader) error {
	if _, err := u.writer.ReadFrom(io.TeeReader(content, u.hasher)); err != nil {
		return err
	}
	return u.hasher.verify()
}

// Commit follows Receive, and stores the asset as a client of the same tenant.
func (u *AssetUpload) Commit(ctx context.Context, by *Cache) (Digest, error) {
	d := u.hasher.digest()
	if err := u.hasher.verify(); err != nil || d.isEmpty() {
		return d, err
	}
	u.writer.Resume(by.store)
	u.writer.SetContext(ctx)
	if err := commitBlob(u.writer, d); err != nil {
		return d, err
	}
	return d, by.putAliases(ctx, u.hasher)
}

// Close abandons the asset unless it was committed.
func (u *AssetUpload) Close() { u.writer.Close() }
