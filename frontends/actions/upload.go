package actions

import (
	"bytes"
	"cmp"
	"context"
	"sync"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/origin"
)

// The states of an upload:
//
//	            first part            commit, once no part is in flight
//	reserved --------------> uploading ---------------------------> finalizing --> completed
//	    |                        ^                                   |   ^
//	    |                        +------ the parts do not add up ----+   |
//	    +----------------------------- commit ---------------------------+
//
// Parts are refused from the moment that a commit is asked for. The log tells the
// first two states apart by whether there are parts, and no transition needs to.
type state int

const (
	uploading state = iota
	finalizing
	completed
)

// An upload is in memory only while requests are using it.
type upload struct {
	id    uint64
	users int // guarded by uploads.mu

	mu          sync.Mutex // guards the fields below
	changed     sync.Cond
	loaded      bool
	reservation // read without the lock, and changed only when finalizing
	state       state
	inFlight    int
}

type uploadKey struct {
	tenant string
	id     uint64
}

type uploads struct {
	claimLocks origin.Locks
	// skew is added to the clock, by tests.
	skew time.Duration

	mu   sync.Mutex // guards open
	open map[uploadKey]*upload
}

func (t *uploads) since(then time.Time) time.Duration { return time.Since(then) + t.skew }

func (t *uploads) isOpen(key uploadKey) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[key] != nil
}

func (t *uploads) use(key uploadKey, work func(*upload) error) error {
	t.mu.Lock()
	u := t.open[key]
	if u == nil {
		u = &upload{id: key.id}
		u.changed.L, t.open[key] = &u.mu, u
	}
	u.users++
	t.mu.Unlock()

	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if u.users--; u.users == 0 {
			delete(t.open, key)
		}
	}()
	return work(u)
}

// withUpload lends an upload that has not lost its key to another.
func (c *cache) withUpload(id uint64, work func(*upload) error) error {
	return c.uploads.use(uploadKey{c.store.Tenant(), id}, func(u *upload) error {
		if err := c.loadOnce(u); err != nil {
			return err
		}
		return work(u)
	})
}

func (c *cache) loadOnce(u *upload) (err error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.loaded {
		return nil
	}
	if u.reservation, _, err = c.load(u.id); err != nil {
		return err
	}
	e := u.entry(u.id)
	defer c.uploads.claimLocks.Lock(e.name()).Unlock()
	if holder, _ := c.claimant(e.name()); u.Completed {
		u.state = completed
	} else if holder != u.id {
		return cmp.Or(c.unreadable, errNoUpload)
	}
	u.loaded = true
	return nil
}

// withOwnUpload is withUpload for a client that has only an id to show.
func (c *caller) withOwnUpload(id uint64, work func(*upload) error) error {
	if err := c.mayWrite(); err != nil {
		return err
	}
	return c.withUpload(id, func(u *upload) error {
		if own := prefixOf(c.repository, c.writable, ""); !bytes.HasPrefix(u.Prefix, own[:halfBytes]) {
			return failure.Denied.Errorf(writeDenied + "the upload belongs to another repository or branch")
		}
		return work(u)
	})
}

// addPart runs store beside any other parts.
func (u *upload) addPart(store func() error) error {
	u.mu.Lock()
	if u.state != uploading {
		u.mu.Unlock()
		return failure.Conflict.Errorf("the upload is being committed, or has been")
	}
	u.inFlight++
	u.mu.Unlock()

	defer func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.inFlight--
		u.changed.Broadcast()
	}()
	return store()
}

// commit runs finalize alone and at most once with success. The size may be nil.
func (u *upload) commit(c *cache, size *int64, finalize func() error) error {
	u.mu.Lock()
	if err := u.waitWhile(c, func() bool { return u.state == finalizing }); err != nil {
		u.mu.Unlock()
		return err
	}
	if u.state == completed {
		defer u.mu.Unlock()
		return checkCommitted(size, *u.Size)
	}
	u.state = finalizing
	err := u.waitWhile(c, func() bool { return u.inFlight > 0 })
	u.mu.Unlock()

	outcome := uploading
	defer func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.state = outcome
		u.changed.Broadcast()
	}()
	if err == nil {
		err = finalize()
	}
	if err == nil {
		outcome = completed
	}
	return err
}

// waitWhile is called with the lock. What it waits for goes at the pace of the client.
func (u *upload) waitWhile(c *cache, busy func() bool) error {
	c.memory.BeginClientWait()
	defer c.memory.EndClientWait()
	defer context.AfterFunc(c.ctx, func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		u.changed.Broadcast()
	})()
	for busy() && c.ctx.Err() == nil {
		u.changed.Wait()
	}
	return c.ctx.Err()
}

func checkCommitted(size *int64, uploaded int64) error {
	if size != nil && *size != uploaded {
		return failure.Invalid.Errorf("the size is given as %d, but %d bytes were uploaded", *size, uploaded)
	}
	return nil
}
