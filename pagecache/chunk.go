package pagecache

import (
	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/ramtier"
)

// A Chunk is verified bytes on loan from the store. They must not be changed.
type Chunk struct {
	Bytes  []byte
	pin    ramtier.Pin
	buffer buffers.Buffer // only if the RAM tier had no room
	loaded bool           // from the log, just now
}

// Release ends the loan. It may be called again, and on the zero value.
func (c *Chunk) Release() {
	c.pin.Release()
	c.buffer.Release()
	c.Bytes = nil
}

// OutlivesObject reports whether the chunk stays valid once its object is closed.
func (c *Chunk) OutlivesObject() bool { return c.pin.Bytes != nil || c.buffer.Bytes != nil }

// blocks is a run of a record's blocks. One that starts at the first comes with
// the header, so the empty run is the header alone.
type blocks struct{ first, count int }

func blocksBetween(start, end int) blocks {
	first := start / layout.BlockBytes
	return blocks{first, (end+layout.BlockBytes-1)/layout.BlockBytes - first}
}

func allBlocks(e index.Entry) blocks { return blocksBetween(0, int(e.Size)) }

// bounds returns where the run lies in its record.
func (b blocks) bounds(e index.Entry) (start, end int) {
	if b.first > 0 {
		start = e.HeaderBytes + b.first*layout.BlockBytes
	}
	return start, e.HeaderBytes + int(min(int64(b.first+b.count)*layout.BlockBytes, e.Size))
}

func (b blocks) bufferBytes(e index.Entry) int {
	start, end := b.bounds(e)
	return pagelog.BufferBytes(end - start)
}

func (b blocks) id(e index.Entry) ramtier.ID {
	return ramtier.ID{Position: e.Position, FirstBlock: uint8(b.first), Blocks: uint8(b.count)}
}

// readExtent lends an extent's data from start, up to end if memory allows.
func (s *Store) readExtent(e index.Entry, start, end int) (chunk Chunk, err error) {
	run, wanted := allBlocks(e), blocksBetween(start, end)
	chunk, cached := s.cached(e, run)
	if !cached && wanted != run {
		run = wanted
		chunk, cached = s.cached(e, run)
	}
	if !cached {
		var buffer buffers.Buffer
		if run.bufferBytes(e) > buffers.SmallBytes {
			buffer, _ = s.buffers.TryLarge()
		}
		if buffer.Bytes != nil {
			chunk, err = s.load(e, run, buffer)
		} else {
			run.count = 1
			chunk, err = s.readBlocks(e, run)
		}
		if err != nil {
			return Chunk{}, err
		}
	}
	runStart, _ := run.bounds(e)
	chunk.Bytes = chunk.Bytes[e.HeaderBytes+start-runStart : min(e.HeaderBytes+end-runStart, len(chunk.Bytes))]
	return chunk, nil
}

func (s *Store) readBlocks(e index.Entry, run blocks) (Chunk, error) {
	if chunk, cached := s.cached(e, run); cached {
		return chunk, nil
	}
	return s.load(e, run, s.buffers.Get(run.bufferBytes(e)))
}

func (s *Store) cached(e index.Entry, run blocks) (Chunk, bool) {
	pin, cached := s.tier.Get(run.id(e))
	return Chunk{Bytes: pin.Bytes, pin: pin}, cached
}

// load is the only way from the device to a caller. It takes over the buffer.
func (s *Store) load(e index.Entry, run blocks, buffer buffers.Buffer) (Chunk, error) {
	start, end := run.bounds(e)
	raw, err := s.log.Read(buffer.Bytes, e.Position+layout.Position(start), end-start)
	if err == nil {
		err = s.verify(e, run, raw)
	}
	if err != nil {
		buffer.Release()
		return Chunk{}, err
	}
	if pin, added := s.tier.Add(run.id(e), raw); added {
		buffer.Release()
		return Chunk{Bytes: pin.Bytes, pin: pin, loaded: true}, nil
	}
	return Chunk{Bytes: raw, buffer: buffer, loaded: true}, nil
}

func (s *Store) verify(e index.Entry, run blocks, raw []byte) error {
	if run.first == 0 {
		_, err := s.log.DecodeRecord(raw, e.Position)
		return err
	}
	header, err := s.readBlocks(e, blocks{})
	if err != nil {
		return err
	}
	defer header.Release()
	return layout.VerifyBlocks(layout.ParseRecord(header.Bytes).Sums, run.first, raw)
}
