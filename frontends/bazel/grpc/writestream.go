package grpc

import (
	"errors"
	"fmt"
	"io"
	"sync"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
)

// Field numbers of WriteRequest, besides dataField.
const writeName, writeOffset, writeFinish = 1, 2, 3

// A messageSource is the receiving side of an rpc.Call.
type messageSource interface {
	io.Reader
	Next() (size int64, err error)
}

// A writeStream reads the data of a call's WriteRequests as one stream, without
// holding a message. So a message's name and offset must come before its data,
// as every protobuf library has them.
type writeStream struct {
	source messageSource
	name   string
	// offset is the write_offset of the next byte.
	offset int64
	// finished is set by the message with finish_write, before its data is read.
	finished bool

	inData  bool
	fields  wire.Fields
	scanner wire.Scanner
	buffer  [maxResourceBytes + 1]byte // A name that fills it is too long.
}

var writeStreams = sync.Pool{New: func() any { return new(writeStream) }}

// open reads the first message up to its data.
func (s *writeStream) open(source messageSource) (err error) {
	s.source, s.name, s.finished = source, "", false
	s.name, s.offset, err = s.beginMessage()
	if errors.Is(err, io.EOF) {
		return rpc.ErrNoRequest
	}
	return err
}

// beginMessage returns a name only if it differs from the stream's.
func (s *writeStream) beginMessage() (name string, offset int64, err error) {
	size, err := s.source.Next()
	if err != nil {
		return "", 0, err
	}
	s.fields = s.scanner.Stream(s.source, size, s.buffer[:])
	return s.seekData()
}

func (s *writeStream) seekData() (name string, offset int64, err error) {
	f := &s.fields
	for s.inData = false; !s.inData && f.Next(); {
		switch {
		case f.IsBytes(writeName) && string(f.Bytes()) != s.name:
			name = string(f.Bytes())
		case f.IsVarint(writeOffset):
			offset = f.Int()
		case f.IsVarint(writeFinish):
			s.finished = f.Int() != 0
		default:
			s.inData = f.IsBytes(dataField)
		}
	}
	return name, offset, s.scanner.Err()
}

// Read returns io.EOF after the message with finish_write, or after the last.
func (s *writeStream) Read(p []byte) (int, error) {
	for {
		if !s.inData {
			if err := s.nextMessage(); err != nil {
				return 0, err
			}
			continue
		}
		n, err := s.fields.Read(p)
		s.offset += int64(n)
		if !errors.Is(err, io.EOF) {
			return n, err
		}
		name, offset, err := s.seekData()
		if err == nil && (name != "" || offset != 0 || s.inData) {
			err = fmt.Errorf("%w request: the data must be the last field of its message", bazel.ErrInvalid)
		}
		if err != nil {
			return 0, err
		}
	}
}

func (s *writeStream) nextMessage() error {
	if s.finished {
		return io.EOF
	}
	name, offset, err := s.beginMessage()
	switch {
	case err != nil:
		return err
	case name != "":
		return fmt.Errorf("%w resource name %.200q: it differs from that of the first message", bazel.ErrInvalid, name)
	case offset != s.offset:
		return fmt.Errorf("%w write_offset %d: the message before ended at %d", bazel.ErrInvalid, offset, s.offset)
	}
	return nil
}
