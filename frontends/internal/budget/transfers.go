package budget

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// silence is how long a client may move nothing before a stop gives up on it. Clients
	// that limit their rate pause for up to a second.
	silence = 3 * time.Second
	// shortTransfer is the time in which most requests end.
	shortTransfer = 250 * time.Millisecond
)

// BeginTransfer and EndTransfer go around anything that a stop would cut, from a request's
// first byte to its reply's last. They may nest.
func (a *Account) BeginTransfer() { a.transfers.Add(1) }

// EndTransfer follows BeginTransfer.
func (a *Account) EndTransfer() {
	if a.transfers.Add(-1) == 0 {
		a.idlePeriods.Add(1)
	}
}

// isMoving reports whether the connection has a transfer that can be expected to end.
func (a *Account) isMoving() bool {
	if a.transfers.Load() == 0 {
		return false
	}
	info, open := a.socketInfo()
	waitsForBox := a.requests.Load() > 0 && a.clientWaits.Load() == 0
	return open && (waitsForBox || time.Duration(min(info.Last_data_recv, info.Last_data_sent))*time.Millisecond < silence)
}

// socketInfo returns the kernel's figures, which cost transfers nothing.
func (a *Account) socketInfo() (info unix.TCPInfo, open bool) {
	open = a.control(func(fd uintptr) {
		if found, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO); err == nil {
			info = *found
		}
	})
	return info, open
}

// AwaitTransfers returns once no long transfer is moving, or with ctx's error. A busy box
// always has some request under way, so it waits in rounds, each for the connections that
// were busy when it began. A round that is short has shown that there are only short ones.
func (b *Budget) AwaitTransfers(ctx context.Context) error {
	type transfer struct {
		account     *Account
		idlePeriods int64
	}
	for {
		var round []transfer
		for _, a := range b.sweep() {
			round = append(round, transfer{a, a.idlePeriods.Load()})
		}
		began := time.Now()
		for {
			round = slices.DeleteFunc(round, func(t transfer) bool {
				return t.account.idlePeriods.Load() != t.idlePeriods || !t.account.isMoving()
			})
			if len(round) == 0 {
				break
			}
			select {
			case <-time.After(watchPeriod):
			case <-ctx.Done():
				return ctx.Err()
			}
		}
		if time.Since(began) < shortTransfer {
			return nil
		}
	}
}
