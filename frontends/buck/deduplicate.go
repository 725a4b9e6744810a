package buck

import (
	"bytes"

	"rackcache/origin"
	"rackcache/pagecache"
)

// openingBytes of the data are enough to tell which artifact it probably repeats.
const openingBytes = 32 << 10

// hints lead from a size and the hash of an opening to the latest data that had
// them. They stay on this box.
var hints = &origin.Space{Namespace: pagecache.NewNamespace("buck-hint")}

// follow returns nil unless the hint leads to data on the device.
func (u *upload) follow(hint origin.Key) *pagecache.Object {
	pointer, err := u.Store.GetLocal(hint)
	if err != nil {
		return nil
	}
	defer pointer.Close()
	twin, _ := u.Store.GetLocal(contents.Key(pointer.Meta()))
	return twin
}

// A deduplicator writes nothing for as long as the data equals that of a twin.
// Neither protocol says a strong hash up front, so only comparing can tell.
type deduplicator struct {
	writer  *origin.Writer
	twin    *pagecache.Object // nil once they differ
	matched int64
}

func (d *deduplicator) Write(p []byte) (int, error) {
	if d.twin != nil && d.continuesTwin(p) {
		d.matched += int64(len(p))
		return len(p), nil
	}
	if err := d.diverge(); err != nil {
		return 0, err
	}
	return d.writer.Write(p)
}

func (d *deduplicator) continuesTwin(p []byte) bool {
	for offset := d.matched; len(p) > 0; {
		// Asking for all the rest has whole extents read and cached, not pieces.
		chunk, err := d.twin.View(offset, d.twin.Size()-offset)
		n := min(len(chunk.Bytes), len(p))
		same := err == nil && n > 0 && bytes.Equal(chunk.Bytes[:n], p[:n])
		if chunk.Release(); !same {
			return false
		}
		offset, p = offset+int64(n), p[n:]
	}
	return true
}

func (d *deduplicator) diverge() error {
	if d.twin == nil {
		return nil
	}
	twin := d.twin
	d.twin = nil
	defer twin.Close()
	return d.writer.Splice(twin, 0, d.matched)
}

func (d *deduplicator) close() {
	d.writer.Close()
	if d.twin != nil {
		_ = d.twin.Close()
	}
}
