package buck

import (
	"io"

	"rackcache/pagecache"
)

// A parcel is bytes that wait for a client: in memory if they are few, and
// otherwise in the log. It must be closed.
type parcel struct {
	bytes  []byte
	object *pagecache.Object
}

func pack(store *pagecache.Store, bytes []byte) (p parcel, err error) {
	if len(bytes) <= 2*smallWorkBytes {
		return parcel{bytes: bytes}, nil
	}
	w := store.NewWriter(int64(len(bytes)))
	_, _ = w.Write(bytes) // Finish has the error.
	p.object, err = w.Finish()
	return p, err
}

func (p parcel) size() int64 {
	if p.object != nil {
		return p.object.Size()
	}
	return int64(len(p.bytes))
}

func (p parcel) writeTo(w io.Writer) (int64, error) {
	if p.object != nil {
		return writeObject(w, p.object)
	}
	n, err := w.Write(p.bytes)
	return int64(n), err
}

func (p parcel) addTo(w *pagecache.Writer) error {
	if p.object != nil {
		return w.Splice(p.object, 0, p.object.Size())
	}
	_, err := w.Write(p.bytes)
	return err
}

func (p parcel) close() {
	if p.object != nil {
		_ = p.object.Close()
	}
}

func writeObject(w io.Writer, object *pagecache.Object) (int64, error) {
	reader := object.NewReader(0, object.Size())
	defer reader.Close()
	return reader.WriteTo(w)
}
