// Package wire owns a protobuf reader that allocates nothing and needs no more
// of a message in memory than one field. Generated code cannot do either, and
// the hot and the huge messages of the remote cache API need both.
package wire

import (
	"io"

	"rackcache/frontends/internal/failure"

	"google.golang.org/protobuf/encoding/protowire"
)

// ErrMalformed reports bytes that are not a proto3 message.
var ErrMalformed = failure.Invalid.Errorf("not a protobuf message")

// A Number is that of a field.
type Number = protowire.Number

// maxPrefixBytes is the longest tag and varint.
const maxPrefixBytes = 20

// A Scanner is a position in a message. The first error ends all its Fields.
type Scanner struct {
	window   []byte // the bytes at position
	position int64
	size     int64
	err      error

	source io.Reader // of what follows the window
	buffer []byte
}

// Scan begins a message that is in memory.
func (s *Scanner) Scan(message []byte) Fields {
	*s = Scanner{window: message, size: int64(len(message))}
	return Fields{scanner: s, end: s.size}
}

// Stream begins a message of the given size. The buffer bounds what Bytes returns.
func (s *Scanner) Stream(source io.Reader, size int64, buffer []byte) Fields {
	*s = Scanner{size: size, source: source, buffer: buffer}
	return Fields{scanner: s, end: size}
}

// Err returns ErrMalformed, the source's error, or nil.
func (s *Scanner) Err() error { return s.err }

// peek returns up to n bytes: fewer only at the end, or beyond the buffer's size.
func (s *Scanner) peek(n int64) []byte {
	if int64(len(s.window)) < n && s.source != nil && s.err == nil {
		kept := copy(s.buffer, s.window)
		s.window = s.buffer[:min(int64(len(s.buffer)), s.size-s.position)]
		_, s.err = io.ReadFull(s.source, s.window[kept:])
	}
	return s.window[:min(n, int64(len(s.window)))]
}

func (s *Scanner) seek(position int64) {
	for s.position < position && s.err == nil {
		s.peek(1)
		n := min(position-s.position, int64(len(s.window)))
		s.window, s.position = s.window[n:], s.position+n
	}
}

// Fields goes through the fields of one message, or of one nested in it.
type Fields struct {
	scanner   *Scanner
	end, next int64
	number    protowire.Number
	kind      protowire.Type
	value     uint64 // a varint, or a length
}

// Next moves to the next field, and reports whether there is one.
func (f *Fields) Next() bool {
	s := f.scanner
	if f.next >= f.end || s.err != nil {
		s.seek(f.next)
		return false
	}
	// Nearly always, the tag and the varint are a byte each and in the window.
	if skip := f.next - s.position; skip+2 <= int64(len(s.window)) {
		tag, value := s.window[skip], s.window[skip+1]
		number, kind := protowire.DecodeTag(uint64(tag))
		next := f.next + 2
		if kind == protowire.BytesType {
			next += int64(value)
		}
		if tag|value < 0x80 && number > 0 && next <= f.end && (kind == protowire.BytesType || kind == protowire.VarintType) {
			s.window, s.position = s.window[skip+2:], f.next+2
			f.number, f.kind, f.value, f.next = number, kind, uint64(value), next
			return true
		}
	}
	return f.nextOfAnyShape()
}

func (f *Fields) nextOfAnyShape() bool {
	s := f.scanner
	if s.seek(f.next); s.err != nil {
		return false
	}
	prefix := s.peek(min(maxPrefixBytes, f.end-s.position))
	number, kind, tagBytes := protowire.ConsumeTag(prefix)
	varintBytes, payloadBytes := 0, uint64(0)
	switch {
	case tagBytes < 0 || number > protowire.MaxValidNumber:
		varintBytes = -1
	case kind == protowire.VarintType:
		f.value, varintBytes = protowire.ConsumeVarint(prefix[tagBytes:])
	case kind == protowire.BytesType:
		f.value, varintBytes = protowire.ConsumeVarint(prefix[tagBytes:])
		payloadBytes = f.value
	case kind == protowire.Fixed32Type:
		payloadBytes = 4
	case kind == protowire.Fixed64Type:
		payloadBytes = 8
	default:
		varintBytes = -1
	}
	start := s.position + int64(tagBytes+varintBytes)
	if s.err == nil && (varintBytes < 0 || payloadBytes > uint64(f.end-start)) {
		s.err = ErrMalformed
	}
	s.seek(start)
	f.number, f.kind, f.next = number, kind, start+int64(payloadBytes)
	return s.err == nil
}

// IsVarint reports whether the field is an integer of that number.
func (f *Fields) IsVarint(number protowire.Number) bool {
	return f.number == number && f.kind == protowire.VarintType
}

// IsBytes reports whether the field is a string, bytes or message of that number.
func (f *Fields) IsBytes(number protowire.Number) bool {
	return f.number == number && f.kind == protowire.BytesType
}

// Int returns an integer field, or the length of any that IsBytes.
func (f *Fields) Int() int64 { return int64(f.value) }

// Bytes returns a field that IsBytes. From a stream it is valid until Next, and
// cut to the buffer's size.
func (f *Fields) Bytes() []byte { return f.scanner.peek(f.Int()) }

// Read streams a field that IsBytes. Past the scanner's buffer it reads straight
// from the source, which must report an early end as an error other than io.EOF.
func (f *Fields) Read(p []byte) (n int, err error) {
	s := f.scanner
	if s.position == f.next {
		return 0, io.EOF
	}
	p = p[:min(int64(len(p)), f.next-s.position)]
	if len(s.window) > 0 {
		n = copy(p, s.window)
		s.window = s.window[n:]
	} else if s.err == nil {
		n, s.err = s.source.Read(p)
	}
	s.position += int64(n)
	return n, s.err
}

// Enter begins the message in a field that IsBytes.
func (f *Fields) Enter() Fields {
	return Fields{scanner: f.scanner, next: f.scanner.position, end: f.next}
}
