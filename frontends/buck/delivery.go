package buck

import (
	"io"

	"rackcache/frontends/internal/failure"
)

// A delivery is a response: a head, and then the data of some hits, which is
// opened only as its turn comes.
type delivery struct {
	*exchange
	head []byte
	hits []summary
}

// deliver returns an error only if nothing was answered.
func (x *exchange) deliver(contentType string, head []byte, hits []summary) error {
	x.keepOnly(head)
	length := int64(len(head))
	for _, s := range hits {
		length += s.DataBytes
	}
	return failure.OfRead(x.SendGathered(contentType, length, &delivery{x, head, hits}))
}

func (d *delivery) WriteTo(w io.Writer) (int64, error) {
	n, err := w.Write(d.head)
	total := int64(n)
	for i := 0; i < len(d.hits) && err == nil; i++ {
		var n int64
		n, err = d.writeData(w, &d.hits[i])
		total += n
	}
	return total, err
}

func (d *delivery) writeData(w io.Writer, s *summary) (int64, error) {
	if s.DataBytes == 0 {
		return 0, nil
	}
	data, err := d.Store.Open(d.Context(), contents.Key(s.Content[:]))
	if err != nil {
		return 0, err
	}
	defer data.Close()
	reader := data.NewReader(0, data.Size())
	defer reader.Close()
	return io.Copy(w, reader)
}

func (d *delivery) Close() error { return nil }
