package main

import (
	"errors"
	"math/rand/v2"

	"rackcache/bench/internal/traffic"
)

// A transport moves blobs over one of the protocols, for one client.
type transport interface {
	upload(blob) error
	download(blob) error
}

// A dialer connects to a server. It returns a maker of clients, and their end.
type dialer func(*instance) (newTransport func() transport, hangUp func() error, err error)

// plainHTTP is GET and PUT of a blob's hash below a prefix.
type plainHTTP struct {
	*traffic.Client
	prefix string
}

func overHTTP(prefix, headers string) dialer {
	return func(s *instance) (func() transport, func() error, error) {
		return func() transport {
			client := s.client()
			client.Headers += headers
			return plainHTTP{client, prefix}
		}, func() error { return nil }, nil
	}
}

var bazelHTTP = overHTTP("/cas/", "")

func (c plainHTTP) upload(b blob) error   { return c.Upload(c.prefix, b) }
func (c plainHTTP) download(b blob) error { return c.Download(c.prefix+b.Hash, b) }

// A preparer fills a server as a workload needs it.
type preparer func(*run, *instance) (workload, error)

// uploads sends new blobs, and at the end reads each client's last one back.
func uploads(dial dialer, size int) preparer {
	return func(_ *run, s *instance) (workload, error) { return uploadsOf(dial, s, traffic.NewFamily(size)) }
}

// A source makes blobs that no server has seen.
type source interface{ Fresh() blob }

func uploadsOf(dial dialer, s *instance, f source) (workload, error) {
	newTransport, hangUp, err := dial(s)
	var latest []*blob
	return workload{
		newClient: func() operation {
			t, last := newTransport(), new(blob)
			latest = append(latest, last)
			return func() error {
				*last = f.Fresh()
				return t.upload(*last)
			}
		},
		finish: func() (err error) {
			t := newTransport()
			for _, b := range latest[len(latest)/2:] { // The earlier ones warmed up, and may be evicted.
				if b.Family != nil && err == nil {
					err = t.download(*b)
				}
			}
			return errors.Join(err, hangUp())
		},
	}, err
}

// fill uploads the first blobs of a new family.
func (r *run) fill(dial dialer, s *instance, size, count int) (*traffic.Family, error) {
	f := traffic.NewFamily(size)
	return f, r.fillFrom(f, dial, s, min(32, max(64*mib/size, 1)), count)
}

func (r *run) fillFrom(f source, dial dialer, s *instance, clients, count int) error {
	w, err := uploadsOf(dial, s, f)
	if err == nil {
		_, err = r.apply(s, w, min(count, clients), traffic.Times(count))
	}
	return err
}

// warmCount blobs of a size fit every server's memory, and no processor's cache.
func warmCount(size int) int { return min(2000, 256*mib/size) }

// downloads reads blobs at random, after one pass that brings them into memory.
func downloads(dial dialer, size int) preparer {
	return func(r *run, s *instance) (workload, error) {
		f, err := r.fill(dial, s, size, warmCount(size))
		if err != nil {
			return workload{}, err
		}
		return warmDownloadsOf(dial, s, f.First(warmCount(size)))
	}
}

func warmDownloadsOf(dial dialer, s *instance, blobs []blob) (workload, error) {
	newTransport, hangUp, err := dial(s)
	if err != nil {
		return workload{}, err
	}
	t := newTransport()
	for _, b := range blobs {
		if err == nil {
			err = t.download(b)
		}
	}
	if err := errors.Join(err, hangUp()); err != nil {
		return workload{}, err
	}
	return downloadsOf(dial, s, blobs)
}

// coldDownloads reads at random among far more blobs than fit in memory.
func coldDownloads(dial dialer, size int) preparer {
	return func(r *run, s *instance) (workload, error) {
		f, err := r.fill(dial, s, size, coldBytes/size)
		if err != nil {
			return workload{}, err
		}
		return downloadsOf(dial, s, f.First(coldBytes/size))
	}
}

func downloadsOf(dial dialer, s *instance, blobs []blob) (workload, error) {
	newTransport, hangUp, err := dial(s)
	return workload{finish: hangUp, newClient: func() operation {
		t := newTransport()
		return func() error { return t.download(blobs[rand.IntN(len(blobs))]) }
	}}, err
}
