package pagecache

import (
	"fmt"
	"io"

	"rackcache/pagecache/internal/buffers"
	"rackcache/pagecache/internal/diskhealth"
	"rackcache/pagecache/internal/index"
	"rackcache/pagecache/internal/layout"
	"rackcache/pagecache/internal/pagelog"
	"rackcache/pagecache/internal/ramtier"
)

// A Chunk is verified bytes that the store keeps in place until Release. They must not be changed.
type Chunk struct {
	Bytes  []byte
	pin    ramtier.Pin
	buffer buffers.Buffer // only if the RAM tier had no room
	loaded bool           // from the log, just now
}

// Release lets the bytes go. It may be called again, and on the zero value.
func (c *Chunk) Release() {
	c.pin.Release()
	c.buffer.Release()
	c.Bytes = nil
}

// OutlivesObject reports whether the chunk stays valid once its object is closed.
func (c *Chunk) OutlivesObject() bool { return c.pin.Bytes != nil || c.buffer.Bytes != nil }

// A Share keeps a chunk's bytes in place for a socket that they were spliced into. It is
// released once the peer has acknowledged them.
type Share = ramtier.Share

// MayShare reports whether Share is worth a try. It is not for bytes that have only just been
// loaded: most are never read again, and reusing shared memory costs as much as a copy.
func (c *Chunk) MayShare() bool { return !c.loaded && c.pin.MayShare() }

// Share allows the chunk's bytes to be spliced, or declines.
func (c *Chunk) Share() (Share, bool) {
	if !c.MayShare() {
		return Share{}, false
	}
	return c.pin.Share()
}

// A ChunkWriter is a writer that can do better than copy a chunk.
type ChunkWriter interface {
	// WriteChunk is Write. It may take the chunk over, and then leaves the zero value.
	WriteChunk(*Chunk) (int, error)
}

// WriteTo writes the chunk's bytes, and leaves in it those that were not written.
func (c *Chunk) WriteTo(w io.Writer) (_ int64, err error) {
	var n int
	if direct, ok := w.(ChunkWriter); ok {
		n, err = direct.WriteChunk(c)
	} else {
		n, err = w.Write(c.Bytes)
	}
	c.Bytes = c.Bytes[min(n, len(c.Bytes)):]
	return int64(n), err
}

// blocks is a run of a record's blocks. One that starts at the first comes with
// the header, so the empty run is the header alone.
type blocks struct{ first, count int }

func blocksBetween(start, end int) blocks {
	first := start / layout.BlockBytes
	return blocks{first, (end+layout.BlockBytes-1)/layout.BlockBytes - first}
}

func allBlocks(e index.Entry) blocks { return blocksBetween(0, e.DataBytes()) }

// bounds returns where the run lies in its record.
func (b blocks) bounds(e index.Entry) (start, end int) {
	if b.first > 0 {
		start = e.HeaderBytes + b.first*layout.BlockBytes
	}
	return start, e.HeaderBytes + min((b.first+b.count)*layout.BlockBytes, e.DataBytes())
}

func (b blocks) bufferBytes(e index.Entry) int {
	start, end := b.bounds(e)
	return pagelog.BufferBytes(end - start)
}

func (d *drive) tierID(e index.Entry, run blocks) ramtier.ID {
	return ramtier.ID{Drive: d.number, Position: e.Position, Start: uint32(run.first), End: uint32(run.first + run.count)}
}

// readExtent lends an extent's data as it is stored, from start, up to end if memory allows.
func (d *drive) readExtent(e index.Entry, start, end int) (chunk Chunk, err error) {
	run, wanted := allBlocks(e), blocksBetween(start, end)
	chunk, cached := d.cached(e, run)
	if !cached && wanted != run {
		run = wanted
		chunk, cached = d.cached(e, run)
	}
	if !cached {
		var buffer buffers.Buffer
		if run.bufferBytes(e) > buffers.SmallBytes {
			buffer, _ = d.store.buffers.TryLarge()
		}
		if buffer.Bytes != nil {
			chunk, err = d.fetch(e, run, buffer)
		} else {
			run.count = 1
			chunk, err = d.readBlocks(e, run)
		}
		if err != nil {
			return Chunk{}, err
		}
	}
	runStart, _ := run.bounds(e)
	chunk.Bytes = chunk.Bytes[e.HeaderBytes+start-runStart : min(e.HeaderBytes+end-runStart, len(chunk.Bytes))]
	return chunk, nil
}

func (d *drive) readBlocks(e index.Entry, run blocks) (Chunk, error) {
	if chunk, cached := d.cached(e, run); cached {
		return chunk, nil
	}
	return d.fetch(e, run, d.store.buffers.Get(run.bufferBytes(e)))
}

func (d *drive) cached(e index.Entry, run blocks) (Chunk, bool) {
	pin, cached := d.store.tier.Get(d.tierID(e, run))
	return Chunk{Bytes: pin.Bytes, pin: pin}, cached
}

// readVerified is the only way from the device to a caller. On an error it calls release,
// as soon as the buffer is out of the device's reach.
func (d *drive) readVerified(e index.Entry, run blocks, buffer []byte, release func()) (raw []byte, err error) {
	start, end := run.bounds(e)
	if len(d.store.drives) == 1 {
		if raw, err = d.log.Read(buffer, e.Position+layout.Position(start), end-start); err != nil {
			release()
		}
	} else {
		raw, err = d.readUnlessStalled(buffer, e.Position+layout.Position(start), end-start, release)
	}
	if err == nil {
		if err = d.verify(e, run, raw); err != nil {
			release()
		}
	}
	return raw, err
}

// readUnlessStalled lets its caller go when the drive is lost, since the box goes on without it.
func (d *drive) readUnlessStalled(buffer []byte, at layout.Position, n int, release func()) ([]byte, error) {
	type result struct {
		raw []byte
		err error
	}
	done, stalled := make(chan result), d.device.Stalled()
	go func() {
		raw, err := d.log.Read(buffer, at, n)
		select {
		case done <- result{raw, err}:
			if err == nil {
				return
			}
		case <-stalled:
		}
		release()
	}()
	select {
	case r := <-done:
		return r.raw, r.err
	case <-stalled:
		return nil, fmt.Errorf("%w: %w", pagelog.ErrDeviceDown, diskhealth.ErrStalled)
	}
}

// fetch reads blocks into the RAM tier, and lends them. It takes over the buffer.
func (d *drive) fetch(e index.Entry, run blocks, buffer buffers.Buffer) (Chunk, error) {
	raw, err := d.readVerified(e, run, buffer.Bytes, buffer.Release)
	if err != nil {
		return Chunk{}, err
	}
	if pin, added := d.store.tier.Add(d.tierID(e, run), raw); added {
		buffer.Release()
		return Chunk{Bytes: pin.Bytes, pin: pin, loaded: true}, nil
	}
	return Chunk{Bytes: raw, buffer: buffer, loaded: true}, nil
}

func (d *drive) verify(e index.Entry, run blocks, raw []byte) error {
	if run.first == 0 {
		_, err := d.DecodeRecord(raw, e.Position)
		return err
	}
	header, err := d.readBlocks(e, blocks{})
	if err != nil {
		return err
	}
	defer header.Release()
	return layout.VerifyBlocks(layout.ParseRecord(header.Bytes).Sums, run.first, raw)
}
