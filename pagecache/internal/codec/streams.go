package codec

import (
	"io"
	"slices"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"rackcache/pagecache/internal/layout"
)

const (
	// StreamDecoderBytes is the most heap that one takes: the window, what it slides by,
	// a block's tables, and a piece.
	StreamDecoderBytes = MaxWindowBytes + 2<<20
	// PieceBytes of a stream's plain bytes are decoded at a time.
	PieceBytes = layout.MaxExtentBytes

	// decodeRate is about how many plain bytes a core decodes in a second.
	decodeRate = 600 << 20
	minTenure  = 2 * time.Millisecond
)

// A Place is an offset in the plain bytes of a stream.
type Place struct {
	Stream layout.Stamp
	Offset int64
}

// cost is how long a decoder takes from the start of the stream to here.
func (p Place) cost() time.Duration { return time.Duration(p.Offset) * time.Second / decodeRate }

func (p Place) leadsTo(other Place) bool { return p.Stream == other.Stream && p.Offset <= other.Offset }

// Streams shares a few decoders among any number of readers of zstd streams, which can
// only be decoded from their start. A decoder stays with its stream between pieces. Another
// stream may have it once it has been kept waiting for as long as starting over would take,
// so slow readers hold up nobody, and fast ones decode each byte once.
type Streams struct {
	pool  *Pool
	limit int

	mu       sync.Mutex // guards the fields below, and each decoder's
	decoders []*StreamDecoder
	waiters  []waiter // in order of arrival
	// credit is the work for which the cheapest waiters may still pass the oldest. Each of its
	// turns renews that by its own cost. So however many readers start over far into their streams,
	// a new one waits for two of them at most, and none starves.
	credit time.Duration
	timer  *time.Timer
}

type waiter struct {
	place   Place
	arrived time.Time
	granted chan *StreamDecoder
}

// NewStreams returns a set of up to that many decoders, whose work the pool counts.
func NewStreams(pool *Pool, limit int) *Streams { return &Streams{pool: pool, limit: limit} }

// A StreamDecoder belongs to one caller from Acquire to Release.
type StreamDecoder struct {
	streams  *Streams
	decoder  *zstd.Decoder
	source   io.Reader
	consumed int64 // of the frames
	piece    []byte

	// at is where the next piece starts, and is zero for no stream. Only the holder changes it.
	at Place
	// wanted is the holder's place, while there is one.
	wanted   *Place
	released time.Time
	idle     time.Duration // since it began its stream
}

// Acquire waits for a decoder, for a request that arrived at the given time. It returns nil
// when another caller has worked on the same stream, and may have decoded that place.
func (s *Streams) Acquire(place Place, arrived time.Time) *StreamDecoder {
	w := waiter{place, arrived, make(chan *StreamDecoder, 1)}
	s.mu.Lock()
	if d := s.pick(place, len(s.waiters) == 0); d != nil {
		s.mu.Unlock()
		return d
	}
	i, _ := slices.BinarySearchFunc(s.waiters, arrived, func(other waiter, arrived time.Time) int { return other.arrived.Compare(arrived) })
	s.waiters = slices.Insert(s.waiters, i, w)
	s.dispatch()
	s.mu.Unlock()
	return <-w.granted
}

// pick takes the decoder that is nearest before the place, or else a spare one if that is allowed.
func (s *Streams) pick(place Place, mayStartOver bool) *StreamDecoder {
	var own, unused, abandoned *StreamDecoder
	now := time.Now()
	for _, d := range s.decoders {
		switch {
		case d.wanted != nil:
			mayStartOver = mayStartOver && !d.wanted.leadsTo(place)
		case d.at.leadsTo(place):
			if own == nil || d.at.Offset > own.at.Offset {
				own = d
			}
		case d.at == Place{}:
			unused = d
		case !now.Before(d.tenureEnd()) && (abandoned == nil || d.released.Before(abandoned.released)):
			abandoned = d
		}
	}
	switch {
	case own != nil:
		own.idle += now.Sub(own.released)
	case !mayStartOver:
	case unused != nil:
		own = unused
	case len(s.decoders) < s.limit:
		own = &StreamDecoder{streams: s}
		s.decoders = append(s.decoders, own)
	default:
		own = abandoned
	}
	if own != nil {
		own.wanted = &place
	}
	return own
}

func (d *StreamDecoder) tenureEnd() time.Time {
	return d.released.Add(max(d.at.cost(), minTenure) - d.idle)
}

// dispatch serves the waiters that it can, and looks again soon if one waits for a tenure to end.
func (s *Streams) dispatch() {
	isIdle := func(d *StreamDecoder) bool { return d.wanted == nil }
	s.waiters = slices.DeleteFunc(s.waiters, func(w waiter) bool {
		d := s.pick(w.place, false)
		if d != nil {
			w.granted <- d
		}
		return d != nil
	})
	for slices.ContainsFunc(s.decoders, isIdle) || len(s.decoders) < s.limit {
		if !s.startOver() {
			break
		}
	}
	if len(s.waiters) == 0 || s.timer != nil || !slices.ContainsFunc(s.decoders, isIdle) {
		return
	}
	s.timer = time.AfterFunc(minTenure, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.timer = nil
		s.dispatch()
	})
}

// startOver gives a spare decoder to the waiter whose turn it is, and reports whether there was one.
func (s *Streams) startOver() bool {
	next := -1
	for i, w := range s.waiters {
		underWay := slices.ContainsFunc(s.decoders, func(d *StreamDecoder) bool { return d.wanted != nil && d.wanted.leadsTo(w.place) })
		if !underWay && (next < 0 || s.credit > 0 && w.place.Offset < s.waiters[next].place.Offset) {
			next = i
		}
	}
	if next < 0 {
		return false
	}
	w := s.waiters[next]
	d := s.pick(w.place, true)
	if d == nil {
		return false
	}
	if cost := max(w.place.cost(), minTenure); s.credit > 0 {
		s.credit -= cost
	} else {
		s.credit = cost
	}
	s.waiters = slices.Delete(s.waiters, next, next+1)
	w.granted <- d
	return true
}

// Contended reports whether others wait for a decoder.
func (d *StreamDecoder) Contended() bool {
	d.streams.mu.Lock()
	defer d.streams.mu.Unlock()
	return len(d.streams.waiters) > 0
}

// Release lets the decoder go, where it is in its stream.
func (d *StreamDecoder) Release() {
	s := d.streams
	s.mu.Lock()
	defer s.mu.Unlock()
	stream := d.wanted.Stream
	d.wanted, d.released, d.source = nil, time.Now(), nil
	s.waiters = slices.DeleteFunc(s.waiters, func(w waiter) bool {
		if w.place.Stream == stream {
			w.granted <- nil
		}
		return w.place.Stream == stream
	})
	s.dispatch()
}

// Resume readies the decoder for the wanted place, and returns the offset of its next piece.
// The frames are read through what open returns, from the offset that it is given.
func (d *StreamDecoder) Resume(open func(storedOffset int64) io.Reader) (offset int64) {
	if d.decoder == nil {
		d.decoder = must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true), zstd.WithDecoderMaxWindow(MaxWindowBytes)))
		d.piece = make([]byte, PieceBytes)
	}
	if !d.at.leadsTo(*d.wanted) {
		d.at, d.idle, d.consumed = Place{Stream: d.wanted.Stream}, 0, 0
		_ = d.decoder.Reset((*countingSource)(d)) // It fails only once it is closed.
	}
	d.source = open(d.consumed)
	return d.at.Offset
}

type countingSource StreamDecoder

func (s *countingSource) Read(p []byte) (int, error) {
	n, err := s.source.Read(p)
	s.consumed += int64(n)
	return n, err
}

// Next returns the next piece of a stream of that many plain bytes. It is valid until the next call.
func (d *StreamDecoder) Next(plainBytes int64) ([]byte, error) {
	piece := d.piece[:min(PieceBytes, plainBytes-d.at.Offset)]
	_, err := io.ReadFull(d.decoder, piece)
	d.streams.pool.Decompressed.Add(int64(len(piece)))
	if d.at.Offset += int64(len(piece)); err != nil || d.at.Offset == plainBytes {
		d.at = Place{}
	}
	return piece, err
}
