package rpc

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/peer"

	"rackcache/frontends/internal/budget"
)

const (
	// downloadQueueBytes keep a connection busy. More would only wait in the transport.
	downloadQueueBytes = 4 << 20
	// A download stops waiting for its turn in that queue when none has ended for
	// turnTimeout, since the client may mean to read those ahead of it only afterwards.
	// After maxTurnWait the link is slow enough for small messages to fill it.
	turnTimeout, maxTurnWait = 250 * time.Millisecond, 5 * time.Second
)

// A connection is what the calls on one socket share.
type connection struct {
	account *budget.Account
	// downloads has them take turns, once downloadQueueBytes are queued.
	downloads  *semaphore.Weighted
	turnsEnded atomic.Int64
	// queuedBytes of replies wait in the transport, and written counts those that left it.
	queuedBytes, written atomic.Int64
}

// AuthType makes a connection a credentials.AuthInfo, which is the one value that
// grpc-go carries from a socket to its calls at no cost.
func (*connection) AuthType() string { return "rackcache" }

func connectionOf(ctx context.Context) *connection {
	client, _ := peer.FromContext(ctx)
	return client.AuthInfo.(*connection)
}

// A handshaker opens each connection's state. Any TLS handshake is over by then.
type handshaker struct {
	credentials.TransportCredentials
	options *Options
}

func newHandshaker(options *Options) handshaker {
	return handshaker{insecure.NewCredentials(), options}
}

func (h handshaker) ServerHandshake(socket net.Conn) (net.Conn, credentials.AuthInfo, error) {
	c := &connection{account: h.options.Budget.Account(socket), downloads: semaphore.NewWeighted(downloadQueueBytes)}
	if _, isPlain := socket.(*net.TCPConn); !isPlain {
		c.account.Charge(socketBufferBytes) // Only a plain socket gives up its read buffer when idle.
	}
	go c.resetIfStalled(h.options.StallTimeout)
	return socket, c, nil
}

func (c *connection) awaitTurn(ctx context.Context, bytes int64) bool {
	ctx, giveUp := context.WithTimeout(ctx, maxTurnWait)
	defer giveUp()
	var watch func(seen int64)
	watch = func(seen int64) {
		time.AfterFunc(turnTimeout, func() {
			if ended := c.turnsEnded.Load(); ended == seen || ctx.Err() != nil {
				giveUp()
			} else {
				watch(ended)
			}
		})
	}
	watch(c.turnsEnded.Load())
	return c.downloads.Acquire(ctx, bytes) == nil
}

// addQueued also accounts for the write buffer, which is in use while anything is queued.
func (c *connection) addQueued(bytes int64) {
	switch c.queuedBytes.Add(bytes) {
	case bytes:
		c.account.Charge(socketBufferBytes)
		c.account.BeginTransfer()
	case 0:
		c.account.Charge(-socketBufferBytes)
		c.account.EndTransfer()
	}
}

// resetIfStalled ends a connection whose client has stopped taking its replies. Ending
// the calls would free nothing, as a status waits in the queue behind the data.
func (c *connection) resetIfStalled(period time.Duration) {
	// Keepalive pings and their answers stay under this, and one frame of data does not.
	const chatterBytes = 16 << 10
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for wasQueued, written, moved := false, int64(0), int64(0); ; {
		select {
		case <-ticker.C:
		case <-c.account.Context().Done():
			return
		}
		if wasQueued && c.written.Load() == written && c.account.MovedBytes()-moved < chatterBytes {
			c.account.Reset()
		}
		written, moved = c.written.Load(), c.account.MovedBytes()
		wasQueued = c.queuedBytes.Load() > 0
	}
}
