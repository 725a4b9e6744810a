package origin

import (
	"context"
	"errors"
	"sync"
	"time"

	"rackcache/origin/internal/bucket"
	"rackcache/pagecache"
)

const (
	uploadsPerBucket = 16
	// entriesPerPass are taken newest first, as those are the likeliest to be wanted.
	entriesPerPass = 512

	firstRetryPause = 50 * time.Millisecond
	lastRetryPause  = 3 * time.Second
)

// writeBehind works off one bucket's queue entries until the store stops.
func (s *shared) writeBehind(b *backing) {
	var (
		running sync.Map // the names of the queue entries in hand
		workers sync.WaitGroup
		slots   = make(chan struct{}, uploadsPerBucket)
	)
	defer workers.Wait()
	for retryPause := firstRetryPause; s.lifetime.Err() == nil; {
		for _, entry := range s.local.List(replicationQueue.Key(b.id[:]), entriesPerPass) {
			// While the bucket fails, one upload at a time finds out when it is back.
			if b.writeFailure.Load() == nil {
				retryPause = firstRetryPause
			} else if retryPause = min(2*retryPause, lastRetryPause); !pause(s.lifetime, retryPause) {
				return
			}
			if _, taken := running.LoadOrStore(entry.Name, true); taken {
				continue
			}
			slots <- struct{}{}
			workers.Go(func() {
				s.noteWrite(b, s.work(b, []byte(entry.Name)))
				running.Delete(entry.Name)
				<-slots
				b.wake()
			})
		}
		select {
		case <-b.queued:
		case <-s.lifetime.Done():
		}
	}
}

func (s *shared) noteWrite(b *backing, err error) {
	switch {
	case s.lifetime.Err() != nil, errors.Is(err, errNoEntry):
	case err == nil:
		if b.writeFailure.Swap(nil) != nil {
			s.logger.Info("a bucket takes uploads again", "bucket", b.address)
		}
	case b.writeFailure.Swap(&err) == nil:
		s.logger.Error("a bucket fails uploads; they wait on the device", "bucket", b.address, "error", err)
	}
}

var errNoEntry = errors.New("the entry is gone")

// work does an entry's task, and removes it unless it was renewed meanwhile.
func (s *shared) work(b *backing, name []byte) error {
	key := replicationQueue.Key(name)
	entry, err := s.local.Peek(key)
	if errors.Is(err, pagecache.ErrUnavailable) {
		return err
	} else if err != nil {
		return errNoEntry
	}
	path, work, created := b.prefix+string(entry.Meta()), task(entry.Size()), entry.Created()
	_ = entry.Close()
	_, local := s.backlog.parse(name)

	var loss error
	if work != remove {
		switch err = s.upload(b, local, path, work); {
		case errors.Is(err, pagecache.ErrUnavailable):
			return err
		case errors.Is(err, pagecache.ErrNotFound) || errors.Is(err, pagecache.ErrLost):
			loss, err = errReclaimed, nil
		case bucket.IsHopeless(err):
			loss, err = err, nil
		}
	}
	if work == remove || work == replace && loss != nil {
		if err = b.bucket.Delete(s.lifetime, path); bucket.IsHopeless(err) {
			err = nil
		}
	}
	if err != nil {
		return err
	}

	defer s.backlog.Lock(local.Name).Unlock()
	if entry, err = s.local.Peek(key); err != nil {
		return errNoEntry
	}
	defer entry.Close()
	if !entry.Created().Equal(created) {
		return nil
	}
	if loss != nil {
		s.countLoss(b, loss)
	}
	return s.local.Delete(key)
}

func (s *shared) upload(b *backing, local pagecache.Key, path string, work task) error {
	object, err := s.local.Peek(local)
	if err != nil {
		return err
	}
	defer object.Close()
	labels := bucket.Labels{Meta: object.Meta()}
	if work == replace {
		sum, reader := newChecksum(labels), object.NewReader(0, object.Size())
		defer reader.Close()
		if _, err := reader.WriteTo(sum); err != nil {
			return err
		}
		labels.CRC32C = sum.String()
	}
	if err := b.bucket.Put(s.lifetime, path, object, labels); err != nil {
		return err
	}
	b.uploaded.Add(1)
	return nil
}

func (s *shared) awaitBacklog(ctx context.Context) {
	for _, b := range s.backings {
		for s.backlog.length(b) > 0 && b.writeFailure.Load() == nil && b.readFailure.Load() == nil {
			if !pause(ctx, 10*time.Millisecond) {
				return
			}
		}
	}
}
