package budget

import (
	"context"
	"time"
)

// An HTTP/2 upload costs its window from the moment that its client opens it, so it cannot
// be made to wait, only be refused. Bazel opens one for each of an action's outputs, all at
// once, and gives up on one that is refused six times within a few seconds. But before each
// retry it asks how much has arrived, and that call costs little. So the waiting is done there.
const (
	// minUploadShare lets any connection have two large uploads open.
	minUploadShare = 256 << 10
	// A connection counts as refused for refusalMemory, and waits for at most maxRetryWait.
	refusalMemory, maxRetryWait = 10 * time.Second, 20 * time.Second
	// Retries are let go one at a time, so that each takes its room before the next looks.
	retryPace = 10 * time.Millisecond
)

// hasUploadRoomLocked gives uploads a third of the budget, and beyond that a little to each
// connection. The rest is for what they need in order to finish, and for other clients.
func (a *Account) hasUploadRoomLocked(bytes int64) bool {
	b := a.budget
	return b.uploadBytes.Load()+bytes <= b.limit/3 || a.uploadBytes+bytes <= max(minUploadShare, (b.free()-b.reserve)/16)
}

// AdmitUpload is Admit for the window and the buffer of an upload.
func (l *Lease) AdmitUpload(bytes int64) error {
	a := l.account
	a.mu.Lock()
	defer a.mu.Unlock()
	if bytes > SmallBytes && !a.hasUploadRoomLocked(bytes) || l.admitLocked(bytes) != nil {
		a.refused = time.Now()
		return errOverloaded
	}
	l.upload += bytes
	a.addUploadLocked(bytes)
	return nil
}

func (a *Account) addUploadLocked(bytes int64) {
	if bytes != 0 && !a.closed {
		a.uploadBytes += bytes
		a.budget.uploadBytes.Add(bytes)
	}
}

// AwaitUploadRoom returns once AdmitUpload is likely to succeed, or after a while. It
// returns at once unless the connection has had an upload refused of late.
func (l *Lease) AwaitUploadRoom(ctx context.Context, bytes int64) {
	a := l.account
	a.mu.Lock()
	wasRefused := time.Since(a.refused) < refusalMemory
	a.mu.Unlock()
	if !wasRefused {
		return
	}
	patience := maxRetryWait
	if deadline, limited := ctx.Deadline(); limited {
		patience = min(patience, time.Until(deadline)/2)
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	select {
	case a.retryTurn <- struct{}{}:
		defer time.AfterFunc(retryPace, func() { <-a.retryTurn })
	case <-ctx.Done():
		return
	}
	for ; ctx.Err() == nil; time.Sleep(retryPace) {
		a.mu.Lock()
		room := a.hasUploadRoomLocked(2 * bytes)
		if a.mu.Unlock(); room {
			return
		}
	}
}
