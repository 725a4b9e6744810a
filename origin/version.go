package origin

import (
	"encoding/binary"
	"time"
)

// A Version says which object a page is of. It is the page's metadata:
//
//	0      8              16                17
//	+------+--------------+-----------------+--------+------+
//	| size | Unix seconds | bucket's length | bucket | ETag |
//	+------+--------------+-----------------+--------+------+
type Version struct {
	ObjectBytes int64
	Modified    time.Time
	Bucket      string
	ETag        string
}

const fixedVersionBytes = 17

// Same reports whether two pages are surely of the same content.
func (v Version) Same(other Version) bool {
	return v.ObjectBytes == other.ObjectBytes && v.ETag == other.ETag &&
		(v.ETag != "" || v.Bucket == other.Bucket && v.Modified.Equal(other.Modified))
}

func (v Version) encode() []byte {
	meta := binary.BigEndian.AppendUint64(nil, uint64(v.ObjectBytes))
	meta = binary.BigEndian.AppendUint64(meta, uint64(max(v.Modified.Unix(), 0)))
	return append(append(append(meta, byte(len(v.Bucket))), v.Bucket...), v.ETag...)
}

func decodeVersion(meta []byte) (v Version, sound bool) {
	if len(meta) < fixedVersionBytes || len(meta) < fixedVersionBytes+int(meta[16]) {
		return v, false
	}
	names := string(meta[fixedVersionBytes:])
	return Version{
		ObjectBytes: int64(binary.BigEndian.Uint64(meta)), Modified: time.Unix(int64(binary.BigEndian.Uint64(meta[8:])), 0),
		Bucket: names[:meta[16]], ETag: names[meta[16]:],
	}, true
}
