package origin

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/origin/internal/hedge"
	"rackcache/pagecache"
)

const (
	// PageBytes is the size of the parts that other buckets' objects are cached in.
	PageBytes = 16 << 20
	// MaxPages bounds an object that is read in pages.
	MaxPages = 1<<16 - 1

	bucketsPerPage = 2
	// maxKnownBuckets bounds the statistics, and so the metrics, that clients can cause.
	maxKnownBuckets = 128
)

// A RangeError reports a page that the bucket would not or did not serve.
type RangeError = bucket.RangeError

// pageSpace's names are the page's number (2 bytes), the kind's length (1), the
// kind and the object.
var pageSpace = pagecache.NewNamespace("fetch")

// Pages caches the objects of buckets that clients name. It never writes to those.
type Pages struct {
	*shared
	client  *bucket.Client
	allowed []string

	mu    sync.Mutex    // guards known
	known []knownBucket // the latest to be used comes last
}

type knownBucket struct {
	name   string
	health *hedge.Health
}

// NewPages returns a cache that uses the AWS SDK's own settings. Unless allowed is
// empty, it reads only buckets that match one of those patterns.
func NewPages(s *Store, allowed []string) (*Pages, error) {
	if err := Check(nil, allowed); err != nil {
		return nil, err
	}
	client, err := bucket.NewClient(s.lifetime, bucket.Settings{})
	return &Pages{shared: s.shared, client: client, allowed: allowed}, err
}

// Store returns the store that the pages are kept in.
func (p *Pages) Store() *Store { return &Store{shared: p.shared} }

// Permits reports whether clients may read an object.
func (p *Pages) Permits(bucket, object string) bool {
	matches := func(pattern string) bool {
		matched, _ := path.Match(pattern, bucket)
		return matched
	}
	return (len(p.allowed) == 0 || slices.ContainsFunc(p.allowed, matches)) &&
		!slices.ContainsFunc(p.origins, func(b *backing) bool { return b.address.covers(bucket, object) })
}

// A Paged is an object, and how to read the pages of it that are missing.
type Paged struct {
	// Tenant, Kind and Object are what it is cached under.
	Tenant, Kind, Object string
	// Buckets must be permitted, and come in the client's order of preference.
	Buckets []string
	// OnlyFromBuckets refuses a page that came from any other bucket, where one client
	// must not be able to choose the bytes that another gets.
	OnlyFromBuckets bool
	Tuning          Tuning
	// Landed is told of each download that this caller has started.
	Landed func(Download)

	reader Author
}

// Paged returns an object that is cached for the caller's tenant alone.
func (s *BoundStore) Paged(kind, object string) Paged {
	return Paged{Tenant: s.caller.Tenant, Kind: kind, Object: object, reader: Author{Writer: s.owner(true).Writer, Tool: s.caller.Author.Tool}}
}

// A Page is at least as much of a page as was asked for. It must be closed.
type Page struct {
	*pagecache.Object
	Version
	// Cached is false for a page that the caller had to wait for. Shared says that
	// another caller had started the download.
	Cached, Shared bool
}

func (o *Paged) key(number int) pagecache.Key {
	name := binary.BigEndian.AppendUint16(make([]byte, 0, 3+len(o.Kind)+len(o.Object)), uint16(number))
	return pageSpace.Within(o.Tenant).Key(append(append(append(name, byte(len(o.Kind))), o.Kind...), o.Object...))
}

func (o *Paged) accepts(buckets ...string) bool {
	return !o.OnlyFromBuckets || !slices.ContainsFunc(buckets, func(name string) bool { return !slices.Contains(o.Buckets, name) })
}

// Cached returns a page that is on the device.
func (p *Pages) Cached(o *Paged, number int) (page Page, found bool) {
	key := o.key(number)
	object, err := p.local.Get(key)
	if err != nil {
		return Page{}, false
	}
	version, sound := decodeVersion(object.Meta())
	if !sound || !p.Permits(version.Bucket, o.Object) { // The settings may have changed.
		_ = object.Close()
		_ = p.local.Delete(key) // If it fails, so does the download.
		return Page{}, false
	}
	if !o.accepts(version.Bucket) {
		_ = object.Close()
		return Page{}, false
	}
	return Page{Object: object, Version: version, Cached: true}, true
}

// Download returns a page as soon as its first need bytes are in. A missing
// object is pagecache.ErrNotFound, and a missing page a *RangeError.
func (p *Pages) Download(ctx context.Context, o *Paged, number int, need int64) (Page, error) {
	return p.download(ctx, o, number, need, "")
}

// DownloadAgain is Download from one bucket, and replaces a page that is cached.
func (p *Pages) DownloadAgain(ctx context.Context, o *Paged, number int, bucket string) (Page, error) {
	return p.download(ctx, o, number, wholeBody, bucket)
}

var errForeignPage = fmt.Errorf("%w: requests that name other buckets keep replacing the page", pagecache.ErrUnavailable)

func (p *Pages) download(ctx context.Context, o *Paged, number int, need int64, again string) (page Page, err error) {
	const tries = 8
	for try := 0; try == 0 || try < tries && errors.Is(err, errForeignPage); try++ {
		page, err = p.tryDownload(ctx, o, number, need, again, try > 0)
	}
	return page, err
}

// tryDownload returns errForeignPage if it has met a page, or a download, that the caller does not accept.
func (p *Pages) tryDownload(ctx context.Context, o *Paged, number int, need int64, again string, replace bool) (Page, error) {
	names := o.Buckets
	if again != "" {
		names = []string{again}
	}
	f, started, err := p.flights.join(ctx, &plan{
		key: o.key(number), path: o.Object, part: bucket.Range{Offset: int64(number) * PageBytes, Length: PageBytes},
		again: again, buckets: names, replace: replace || again != "", slots: p.flights.pageSlots,
		onDone: func(d Download, _ bucket.Info) {
			if o.Landed != nil {
				o.Landed(d)
			}
		},
		// No client chose a page's bytes, so it is like a blob.
		owner: func(bucket.Info) pagecache.Owner {
			return pagecache.Owner{Writer: o.reader.Writer, Tenant: o.Tenant, Tool: o.reader.Tool, Verified: true}
		},
		sources: func() []source { return p.choose(names) },
		limits:  func(last bool) bucket.Limits { return o.Tuning.limits(last, p.client.Attempts) },
		accept: func(from source, reply *bucket.Reply) ([]byte, Verifier, error) {
			return Version{reply.Size, reply.Modified, from.bucket.Name, reply.ETag}.encode(), nil, nil
		},
	})
	if err != nil {
		return Page{}, err
	}
	foreign := !o.accepts(f.buckets...)
	if foreign {
		need = wholeBody
	}
	start, err := f.await(ctx, need)
	switch {
	case foreign && err != nil && ctx.Err() == nil: // Its failure says nothing of our buckets.
		return Page{}, errForeignPage
	case errors.Is(err, hedge.ErrAbsent):
		return Page{}, pagecache.ErrNotFound
	case err != nil:
		return Page{}, err
	case start != nil:
		version, _ := decodeVersion(start.meta)
		return Page{Object: start.object, Version: version, Shared: !started}, nil
	}
	page, found := p.Cached(o, number)
	if !found {
		if _, present := p.local.PeekSize(o.key(number)); present && o.OnlyFromBuckets {
			return Page{}, errForeignPage
		}
		return Page{}, fmt.Errorf("%w: the page went as soon as it had come", pagecache.ErrLost)
	}
	page.Cached, page.Shared = false, !started
	return page, nil
}

func (p *Pages) choose(names []string) []source {
	sources := make([]source, len(names))
	for i, name := range names {
		sources[i] = source{bucket: bucket.Bucket{Client: p.client, Name: name}, health: p.healthOf(name)}
	}
	return hedge.Rank(sources, source.healthOf)[:min(len(sources), bucketsPerPage)]
}

func (p *Pages) healthOf(name string) *hedge.Health {
	p.mu.Lock()
	defer p.mu.Unlock()
	found := knownBucket{name: name}
	if i := slices.IndexFunc(p.known, func(k knownBucket) bool { return k.name == name }); i >= 0 {
		found = p.known[i]
		p.known = slices.Delete(p.known, i, i+1)
	} else if found.health = new(hedge.Health); len(p.known) == maxKnownBuckets {
		p.known = slices.Delete(p.known, 0, 1)
	}
	p.known = append(p.known, found)
	return found.health
}

// Buckets reports on the buckets that were read of late.
func (p *Pages) Buckets() []BucketReport {
	p.mu.Lock()
	defer p.mu.Unlock()
	reports := make([]BucketReport, len(p.known))
	for i, k := range p.known {
		reports[i] = p.report(k.name, k.health)
	}
	slices.SortFunc(reports, func(a, b BucketReport) int { return strings.Compare(a.Name, b.Name) })
	return reports
}

// Forget drops the pages from first up to end, and any download of them.
func (p *Pages) Forget(o *Paged, first, end int) (err error) {
	for number := first; number < end && err == nil; number++ {
		key := o.key(number)
		p.flights.outdate(key)
		if _, cached := p.local.PeekSize(key); cached {
			err = p.local.Delete(key)
		}
	}
	return err
}

// CountMiss counts a page that Cached lacks toward the estimate of other sizes.
func (p *Pages) CountMiss(o *Paged, number int) { p.local.CountMiss(o.key(number), true) }

// Inspect describes an object by its first cached page, but with the size of all that are cached.
func (p *Pages) Inspect(o *Paged) Description {
	first, cached := 0, int64(0)
	for number := MaxPages - 1; number >= 0; number-- {
		if size, present := p.local.PeekSize(o.key(number)); present {
			first, cached = number, cached+size
		}
	}
	d, _ := p.inspect(o.key(first)) // It says that the page is absent.
	// Boxes that share buckets pass on purges, and nothing says which of them have the object.
	d.Size, d.Uncertain = cached, d.Uncertain || p.HasBuckets()
	return d
}

// Purge is Forget for all pages of an object, and has the other boxes do the same.
func (p *Pages) Purge(o *Paged) error {
	if err := p.Forget(o, 0, MaxPages); err != nil || !p.HasBuckets() {
		return err
	}
	first := o.key(0)
	defer p.keys.Lock(first.Name).Unlock()
	return p.replicate(entry{target: target{local: first}, task: announce, written: time.Now()}, false)
}

// forgetPages drops the pages of an object that were cached before a time. The key is that of any.
func (s *shared) forgetPages(key pagecache.Key, before time.Time) error {
	key.Name = bytes.Clone(key.Name)
	for number := 0; number < MaxPages && len(key.Name) > 2; number++ {
		binary.BigEndian.PutUint16(key.Name, uint16(number))
		created, cached, err := s.createdAt(key)
		if cached && created.Before(before) {
			err = s.local.Delete(key)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
