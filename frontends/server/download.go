package server

import (
	"errors"
	"io"
	"strconv"

	"github.com/valyala/fasthttp"

	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server/internal/splice"
	"rackcache/origin"
	"rackcache/pagecache"
)

// Octets is the content type of everything that clients have stored.
const Octets = "application/octet-stream"

// A download is what a response borrows until it has been written.
type download struct {
	object  *pagecache.Object
	prefix  []byte // comes before first
	first   pagecache.Chunk
	stream  Stream // follows first, unless it is nil
	scratch *[]byte
	sent    int64
	// direct is set if the body goes straight to the socket.
	direct *splice.Sender

	// These two are set if trailers are to be sent over HTTP/1.1.
	trailed TrailedStream
	header  *fasthttp.ResponseHeader
}

// SendObject answers GET or HEAD with an object, or with the part that the value
// of a Range header asks for. It takes over the object. If the first bytes
// cannot be read it returns a miss or a failure, and has answered nothing.
func (r *Request) SendObject(object *pagecache.Object, rangeHeader []byte) error {
	return r.SendFound(origin.Found{Local: object}, rangeHeader)
}

// Finder returns how to find the object that a request reads: HEAD downloads nothing.
func (r *Request) Finder() origin.Finder {
	if r.HTTP.IsHead() {
		return (*origin.BoundStore).Describe
	}
	return (*origin.BoundStore).Open
}

// SendFound is SendObject for an object that may be still in a bucket.
func (r *Request) SendFound(object origin.Found, rangeHeader []byte) error {
	size := object.Size()
	offset, length, kind := parseRange(rangeHeader, size)
	// Objects carry no validator that If-Range could match.
	if kind == wholeObject || r.Header("If-Range") != nil {
		return r.sendPart(object, 0, size)
	}
	if kind == unsatisfiable {
		r.HTTP.Response.Header.Set("Content-Range", "bytes */"+strconv.FormatInt(size, 10))
		r.Fail(fasthttp.StatusRequestedRangeNotSatisfiable, "the range starts past the end")
		return object.Close()
	}
	if err := r.sendPart(object, offset, length); err != nil {
		return err
	}
	r.HTTP.SetStatusCode(fasthttp.StatusPartialContent)
	r.HTTP.Response.Header.SetContentRange(int(offset), int(offset+length-1), int(size))
	return nil
}

func (r *Request) sendPart(found origin.Found, offset, length int64) error {
	switch {
	case found.Local != nil:
		return r.SendSlice(found.Local, offset, length)
	case r.HTTP.IsHead():
		r.SendHead(length)
		return found.Close()
	}
	r.Memory.Charge(origin.StreamBytes)
	r.SendStream(Octets, length, arriving{found.NewReader(offset, length)})
	return nil
}

// arriving is the Stream of an object that is still in a bucket.
type arriving struct{ io.ReadCloser }

func (a arriving) WriteTo(w io.Writer) (int64, error) {
	buffer := Scratch.Get(transferBytes)
	defer Scratch.Put(buffer)
	return io.CopyBuffer(struct{ io.Writer }{w}, a.ReadCloser, *buffer)
}

// SendSlice is SendObject for a given part, and sets neither status nor Content-Range.
func (r *Request) SendSlice(object *pagecache.Object, offset, length int64) (err error) {
	d := &r.download
	d.object = object
	if r.HTTP.IsHead() {
		r.SendHead(length)
		return nil
	}
	if d.first, err = object.View(offset, length); err != nil {
		d.release()
		return failure.OfRead(err)
	}
	if viewed := int64(len(d.first.Bytes)); viewed < length {
		r.SendStream(Octets, length, object.NewReader(offset+viewed, length-viewed))
	} else if d.first.MayShare() && r.maySplice(length) {
		r.sendDownload(Octets, length)
	} else {
		r.sendRaw(Octets, d.first.Bytes) // Header and body leave in one writev.
	}
	return nil
}

// SendHead answers HEAD for stored bytes of that length.
func (r *Request) SendHead(length int64) {
	r.setContentType(Octets)
	r.HTTP.Response.Header.SetContentLength(int(length))
}

func (d *download) SupportsBodyWriteTo() bool { return true }

func (d *download) WriteTo(w io.Writer) (_ int64, err error) {
	if d.direct != nil {
		w = d.direct
		defer d.direct.Flush()
	}
	if len(d.prefix) > 0 {
		n, err := w.Write(d.prefix)
		if d.sent += int64(n); err != nil {
			return d.sent, err
		}
	}
	if len(d.first.Bytes) > 0 {
		n, err := d.first.WriteTo(w)
		d.first.Release()
		if d.sent += n; err != nil {
			return d.sent, err
		}
	}
	if d.stream == nil {
		return d.sent, nil
	}
	n, err := d.stream.WriteTo(w)
	if d.sent += n; err != nil || d.trailed == nil {
		return d.sent, err
	}
	// A header of the same name has been sent, and must not come again.
	name, values := d.trailed.Trailer()
	d.header.Del(name)
	err = d.header.AddTrailer(name)
	for _, value := range values {
		d.header.Add(name, value)
	}
	return d.sent, err
}

// Read is there for fasthttp's signature alone; it calls WriteTo.
func (d *download) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }

func (d *download) release() {
	d.first.Release()
	if d.stream != nil {
		_ = d.stream.Close()
	}
	if d.object != nil {
		_ = d.object.Close()
	}
	if d.scratch != nil {
		budget.Scratch.Put(d.scratch)
	}
	if d.direct != nil {
		d.direct.Close()
	}
	*d = download{}
}
