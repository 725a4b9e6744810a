package fetch

import (
	"context"
	"errors"
	"io"
	"strconv"

	"rackcache/frontends/internal/activity"
	"rackcache/frontends/internal/failure"
	"rackcache/origin"
)

var errChanged = errors.New("the object changed while it was being read")

// A transfer is one response. It holds the page that is being sent, and reads
// one page ahead.
type transfer struct {
	*Frontend
	protocol    *activity.Protocol
	ctx         context.Context
	object      origin.Paged
	first, last int64
	meter       *kindMeter
	requests    *requestMeter

	version  origin.Version // that of the first page
	number   int
	page     origin.Page
	next     *prefetch
	trailers []string
}

// A prefetch is a page that may still be on its way.
type prefetch struct {
	ready  chan struct{}
	cancel context.CancelFunc
	page   origin.Page
	err    error
}

func (p *prefetch) succeeded() bool {
	select {
	case <-p.ready:
		return p.err == nil
	default:
		return false
	}
}

func pageOf(offset int64) int { return int(offset / origin.PageBytes) }

// slice returns the part of a page that is in the range.
func (t *transfer) slice(number int) (offset, length int64) {
	start := int64(number) * origin.PageBytes
	offset = max(t.first-start, 0)
	return offset, min(t.last+1-start, origin.PageBytes) - offset
}

func (t *transfer) cached(number int) (origin.Page, bool) {
	page, found := t.pages.Cached(&t.object, number)
	t.meter.count(pageAccess)
	t.lookups.Count(found)
	if t.protocol.CountBlob(found); !found {
		t.pages.CountMiss(&t.object, number)
	}
	return page, found
}

func (t *transfer) readAhead() {
	number := t.number + 1
	if t.next != nil || number > pageOf(t.last) {
		return
	}
	ctx, cancel := context.WithCancel(t.ctx)
	p := &prefetch{ready: make(chan struct{}), cancel: cancel}
	t.next = p
	var found bool
	if p.page, found = t.cached(number); found {
		close(p.ready)
		return
	}
	offset, length := t.slice(number)
	go func() {
		defer close(p.ready)
		p.page, p.err = t.pages.Download(ctx, &t.object, number, offset+length)
	}()
}

// openFirst settles the version, and with it the end of the range.
func (t *transfer) openFirst(alone bool) (err error) {
	defer func() {
		if err != nil {
			t.release()
		}
	}()
	t.number = pageOf(t.first)
	var found bool
	if t.page, found = t.cached(t.number); !found {
		if !alone {
			t.readAhead()
		}
		offset, length := t.slice(t.number)
		if t.page, err = t.pages.Download(t.ctx, &t.object, t.number, offset+length); err != nil {
			return err
		}
	}
	if !alone && t.page.ObjectBytes > int64(t.number+1)*origin.PageBytes {
		t.readAhead()
	}
	// Nothing is sent yet, so it is not too late to take the newer version.
	if t.next != nil && t.next.succeeded() && !t.next.page.Same(t.page.Version) {
		if err := t.renewBoth(); err != nil {
			return err
		}
	}
	if t.version = t.page.Version; t.first >= t.version.ObjectBytes {
		t.served(0)
		return &origin.RangeError{Size: t.version.ObjectBytes}
	}
	t.last = min(t.last, t.version.ObjectBytes-1)
	return nil
}

func (t *transfer) renewBoth() error {
	if t.page.Cached {
		if err := t.renew(&t.page, t.number, t.page.Bucket); err != nil {
			return errors.Join(err, t.pages.Forget(&t.object, t.number, t.number+2))
		}
	}
	if t.page.ObjectBytes <= int64(t.number+1)*origin.PageBytes {
		return t.pages.Forget(&t.object, t.number+1, t.number+2)
	}
	t.version = t.page.Version
	return t.conform(&t.next.page, t.number+1)
}

// renew leaves the page as it is on an error.
func (t *transfer) renew(page *origin.Page, number int, bucket string) error {
	renewed, err := t.pages.DownloadAgain(t.ctx, &t.object, number, bucket)
	if err == nil {
		_ = page.Close()
		*page = renewed
	}
	return err
}

// conform makes sure that a later page is of the first one's version. One that is
// not may be stale, or from a bucket that tags the same content otherwise. If the
// first page's own bucket disagrees, the earlier pages are the stale ones.
func (t *transfer) conform(page *origin.Page, number int) (err error) {
	if !page.Same(t.version) && (page.Cached || page.Bucket != t.version.Bucket) {
		err = t.renew(page, number, t.version.Bucket)
	}
	if page.Same(t.version) {
		return nil
	}
	return errors.Join(errChanged, err, t.pages.Forget(&t.object, pageOf(t.first), number))
}

func (t *transfer) advance() error {
	p := t.next
	<-p.ready
	p.cancel()
	_ = t.page.Close()
	t.number, t.page, t.next = t.number+1, p.page, nil
	if _, shrunk := errors.AsType[*origin.RangeError](p.err); shrunk || failure.IsMiss(p.err) {
		return errors.Join(p.err, t.pages.Forget(&t.object, pageOf(t.first), t.number))
	}
	if p.err != nil {
		return p.err
	}
	return t.conform(&t.page, t.number)
}

// WriteTo implements server.Stream.
func (t *transfer) WriteTo(w io.Writer) (total int64, err error) {
	for {
		t.readAhead()
		offset, length := t.slice(t.number)
		reader := t.page.NewReader(offset, length)
		n, err := reader.WriteTo(w)
		_ = reader.Close()
		if total += n; err == nil {
			t.served(length)
			if t.number == pageOf(t.last) {
				t.requests.count(succeeded, nil)
				return total, nil
			}
			err = t.advance()
		}
		if err != nil {
			t.requests.count(failedLater, err)
			return total, err
		}
		t.trailers = append(t.trailers, t.status(t.slice(t.number)))
	}
}

// Trailer implements server.TrailedStream.
func (t *transfer) Trailer() (name string, values []string) { return statusHeader, t.trailers }

// status describes a slice of the page in hand.
func (t *transfer) status(offset, length int64) string {
	first, cachedAt := int64(t.number)*origin.PageBytes+offset, int64(0)
	if t.page.Cached {
		cachedAt = t.page.Created().Unix()
	}
	text := strconv.AppendInt(make([]byte, 0, 128), first, 10)
	text = strconv.AppendInt(append(text, '-'), first+length-1, 10)
	text = append(append(append(text, "; "...), t.page.Bucket...), "; "...)
	return string(strconv.AppendInt(text, cachedAt, 10))
}

// served counts the page in hand.
func (t *transfer) served(length int64) {
	t.meters.egress.add(length)
	t.meter.countServed(t.page)
}

func (t *transfer) countDownload(d origin.Download) {
	t.meters.ingress.add(d.Bytes)
	t.meter.countDownload(d, t.object.Buckets[0])
}

// Close implements server.Stream.
func (t *transfer) Close() error {
	t.release()
	return nil
}

func (t *transfer) release() {
	if t.page.Object != nil {
		_ = t.page.Close()
	}
	t.page = origin.Page{}
	t.dropNext()
}

func (t *transfer) dropNext() {
	if p := t.next; p != nil {
		p.cancel()
		if <-p.ready; p.err == nil {
			_ = p.page.Close()
		}
	}
	t.next = nil
}
