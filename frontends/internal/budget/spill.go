package budget

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const (
	// SmallBytes of a message are part of its request's fixed cost.
	SmallBytes = 16 << 10
	// maxSpillMemoryBytes of a stream of unknown length stay in memory.
	maxSpillMemoryBytes = 1 << 20
	// These bound the files of all spill buffers together.
	maxSpillBytes = 4 << 30
	maxSpillFiles = 1024
)

// A SpillBuffer takes in a stream at its client's pace, so that work which needs much
// memory starts only once it cannot be kept waiting. It uses memory while the budget
// has some to spare, and then an unnamed temporary file. It never uses the log, where
// it would evict objects that were promised. It must be closed.
type SpillBuffer struct {
	lease     *Lease
	memory    *[]byte
	claimed   int64
	file      *os.File
	fileBytes int64
	// rest is what was not taken in, if the file could not be made or was full.
	rest io.Reader
}

// Spill reads a client's stream to its end, or for as long as there is room.
func (l *Lease) Spill(client io.Reader) (*SpillBuffer, error) {
	s := &SpillBuffer{lease: l, memory: Scratch.Get(SmallBytes)}
	if err := s.fill(client); err != nil {
		s.Close()
		return nil, err
	}
	return s, nil
}

func (s *SpillBuffer) fill(client io.Reader) (err error) {
	for *s.memory = (*s.memory)[:0]; err == nil; {
		if len(*s.memory) == cap(*s.memory) && !s.grow() {
			return s.fillFile(client)
		}
		var n int
		n, err = client.Read((*s.memory)[len(*s.memory):cap(*s.memory)])
		*s.memory = (*s.memory)[:len(*s.memory)+n]
	}
	return unlessEOF(err)
}

func unlessEOF(err error) error {
	if err == io.EOF { //nolint:errorlint // Only a bare io.EOF is a proper end.
		return nil
	}
	return err
}

func (s *SpillBuffer) grow() bool {
	size := 4 * cap(*s.memory)
	if size > maxSpillMemoryBytes || !s.lease.TryAcquire(int64(size)-s.claimed) {
		return false
	}
	larger := Scratch.Get(size)
	*larger = append((*larger)[:0], *s.memory...)
	Scratch.Put(s.memory)
	s.memory, s.claimed = larger, int64(size)
	return true
}

func (s *SpillBuffer) fillFile(client io.Reader) error {
	b := s.lease.account.budget
	if b.spillFiles.Add(1) <= maxSpillFiles {
		// /tmp is often in RAM, and /var/tmp is not.
		if s.file, _ = os.OpenFile(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"), os.O_RDWR|unix.O_TMPFILE, 0o600); s.file == nil {
			b.spillFailures.Add(1)
		}
	}
	if s.file == nil {
		b.spillFiles.Add(-1)
		s.rest = client
		return nil
	}
	piece := Scratch.Get(SmallBytes)
	defer Scratch.Put(piece)
	for b.spillBytes.Load() < maxSpillBytes {
		n, err := client.Read(*piece)
		written, _ := s.file.Write((*piece)[:n])
		s.fileBytes += int64(written)
		b.spillBytes.Add(int64(written))
		if written < n && unlessEOF(err) == nil {
			b.spillFailures.Add(1)
			client = io.MultiReader(bytes.NewReader(bytes.Clone((*piece)[written:n])), client)
			break
		}
		if err != nil {
			return unlessEOF(err)
		}
	}
	s.rest = client
	return nil
}

// Reader returns the whole stream, once.
func (s *SpillBuffer) Reader() io.Reader {
	parts := []io.Reader{bytes.NewReader(*s.memory)}
	if s.file != nil {
		parts = append(parts, io.NewSectionReader(s.file, 0, s.fileBytes))
	}
	if s.rest != nil {
		parts = append(parts, s.rest)
	}
	return io.MultiReader(parts...)
}

// Close frees the memory and the file.
func (s *SpillBuffer) Close() {
	Scratch.Put(s.memory)
	s.lease.Release(s.claimed)
	if b := s.lease.account.budget; s.file != nil {
		_ = s.file.Close() // Nothing in it is wanted any more.
		b.spillFiles.Add(-1)
		b.spillBytes.Add(-s.fileBytes)
	}
}

// Receive reads a message that has to be in memory whole, and lends it to use, which
// must not wait for the client. The size may be pagecache.UnknownSize.
func (l *Lease) Receive(ctx context.Context, client io.Reader, size, limit int64, use func(message []byte) error) error {
	switch {
	case size > limit:
		return errTooLarge(limit)
	case size == pagecache.UnknownSize:
		return l.receiveSpilled(ctx, io.LimitReader(client, limit+1), size, limit, use)
	case size <= SmallBytes:
	case l.TryAcquire(size):
		defer l.Release(size)
	default:
		return l.receiveSpilled(ctx, io.LimitReader(client, size), size, size, use)
	}
	return load(client, size, size, use)
}

func errTooLarge(limit int64) error {
	return fmt.Errorf("%w: the limit for this message is %d bytes", pagecache.ErrTooLarge, limit)
}

func (l *Lease) receiveSpilled(ctx context.Context, client io.Reader, least, most int64, use func([]byte) error) error {
	s, err := l.Spill(client)
	if err != nil {
		return err
	}
	defer s.Close()
	room := int64(len(*s.memory)) + s.fileBytes
	switch {
	case room > most:
		return errTooLarge(most)
	case s.rest != nil:
		room = most + 1
	case s.file == nil && room >= least:
		return use(*s.memory)
	}
	if err := l.Acquire(ctx, room); err != nil {
		return err
	}
	defer l.Release(room)
	return load(s.Reader(), least, room, func(message []byte) error {
		if int64(len(message)) > most {
			return errTooLarge(most)
		}
		return use(message)
	})
}

// load reads to the end of a source, or until the room is full.
func load(source io.Reader, least, room int64, use func([]byte) error) error {
	message := Scratch.Get(int(room))
	defer Scratch.Put(message)
	n, err := io.ReadFull(source, *message)
	switch {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
		return err
	case int64(n) < least:
		return fmt.Errorf("%w after %d of a message's %d bytes", failure.ErrCutOff, n, least)
	}
	return use((*message)[:n])
}
