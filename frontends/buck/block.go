package buck

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

// The binary protocol's pieces. Integers are big-endian, and text has a length
// of 2 bytes.
//
//	key list:  count (4), then each key as text
//	block:     key list, count (4), then each name as text and value with a length of 4
//
// On the wire a block ends in a little-endian CRC-32 of itself and the data.
const checksumBytes = 4

// A fieldReader reads those pieces, and allocates only for lengths that it has
// checked. After its first error it returns zeros.
type fieldReader struct {
	source io.Reader
	read   int64
	err    error
}

func (r *fieldReader) fail(format string, value int) {
	if r.err == nil {
		r.err = fmt.Errorf("%w request: "+format, failure.ErrInvalid, value)
	}
}

func (r *fieldReader) bytes(length int) []byte {
	if r.err != nil {
		return nil
	}
	p := make([]byte, length)
	n, err := io.ReadFull(r.source, p)
	if r.read += int64(n); errors.Is(err, server.ErrCutOff) {
		r.err = err
	} else if err != nil {
		r.fail("it ends inside a field, after %d bytes", int(r.read))
	}
	return p
}

// number reads an integer of that width, which must be from 0 to limit.
func (r *fieldReader) number(width, limit int, what string) (n int) {
	for _, b := range r.bytes(width) {
		n = n<<8 | int(b)
	}
	if n > limit {
		r.fail(fmt.Sprintf("%s is %%d; the limit is %d", what, limit), int(int32(n)))
	}
	if r.err != nil {
		return 0
	}
	return n
}

func (r *fieldReader) keyList() (keys []string) {
	for count := r.number(4, maxStoreKeys, "the number of keys"); len(keys) < count && r.err == nil; {
		keys = append(keys, string(r.bytes(r.number(2, maxKeyDigits, "a key's length"))))
	}
	return keys
}

// pairs reads the rest of a block of the given size.
func (r *fieldReader) pairs(blockBytes int) map[string]string {
	pairs := map[string]string{}
	left := func() int { return blockBytes - int(r.read) }
	for count := r.number(4, maxItems, "the number of pairs"); count > 0 && r.err == nil; count-- {
		name := string(r.bytes(r.number(2, left(), "a name's length")))
		pairs[name] = string(r.bytes(r.number(4, left(), "a value's length")))
	}
	if left() != 0 {
		r.fail("%d bytes of the metadata are left over", left())
	}
	return pairs
}

func encodeBlock(keys []string, pairs map[string]string) ([]byte, error) {
	block := binary.BigEndian.AppendUint32(nil, uint32(len(keys)))
	for _, key := range keys {
		block = append(binary.BigEndian.AppendUint16(block, uint16(len(key))), key...)
	}
	block = binary.BigEndian.AppendUint32(block, uint32(len(pairs)))
	for _, name := range slices.Sorted(maps.Keys(pairs)) {
		if len(name) > math.MaxUint16 {
			return nil, fmt.Errorf("%w metadata: a name has %d bytes; the limit is %d", failure.ErrInvalid, len(name), math.MaxUint16)
		}
		block = append(binary.BigEndian.AppendUint16(block, uint16(len(name))), name...)
		block = append(binary.BigEndian.AppendUint32(block, uint32(len(pairs[name]))), pairs[name]...)
	}
	return block, nil
}
