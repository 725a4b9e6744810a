package buck

import (
	"io"

	"rackcache/pagecache"
)

// A delivery is a response: a head, and then the data of some hits, which is
// opened only as its turn comes.
type delivery struct {
	*exchange
	head parcel
	hits []summary
}

// deliver returns an error only if nothing was answered.
func (x *exchange) deliver(contentType string, head []byte, hits []summary) (err error) {
	d := &delivery{exchange: x, hits: hits}
	if d.head, err = pack(x.store.Local(), head); err != nil {
		return err
	}
	length := d.head.size()
	for _, s := range hits {
		length += s.DataBytes
	}
	return x.SendGathered(contentType, length, d)
}

func (d *delivery) WriteTo(w io.Writer) (total int64, err error) {
	total, err = d.head.writeTo(w)
	for i := 0; i < len(d.hits) && err == nil; i++ {
		if d.hits[i].DataBytes == 0 {
			continue
		}
		var data *pagecache.Object
		if data, err = d.store.Get(d.Context(), contents.Key(d.hits[i].Content[:])); err == nil {
			var n int64
			n, err = writeObject(w, data)
			total += n
			_ = data.Close()
		}
	}
	return total, err
}

func (d *delivery) Close() error {
	d.head.close()
	return nil
}
