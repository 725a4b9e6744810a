//go:build soak

package main

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"

	"rackcache/blockdev/testbed"
)

// inTurn starts a client that uses each protocol in turn, but for those with some words in their names.
func (st *stage) inTurn(pause time.Duration, except string, step func(protocol)) {
	turn := st.newRandom().IntN(len(everyProtocol))
	st.repeat(pause, func() {
		if turn = (turn + 1) % len(everyProtocol); except == "" || !strings.Contains(everyProtocol[turn].name, except) {
			step(everyProtocol[turn])
		}
	})
}

func (st *stage) startSlowClients() {
	slow, distant := lane{bytesPerSecond: 100_000}, lane{delay: 50 * time.Millisecond}
	for _, network := range []lane{slow, slow, slow, distant} {
		l := st.dial(st.box.relay(network, network))
		st.inTurn(100*time.Millisecond, "", func(p protocol) {
			content := st.contents.take(100*testbed.KiB, false)
			if st.succeeded("a slow upload by "+p.name, p.put(l, content)) {
				if got, err := p.get(l, content); st.succeeded("a slow download by "+p.name, err) {
					st.verify(p.name, got, content)
					st.counts.slowTransfers.Add(1)
				}
			}
		})
	}
	for range 2 {
		st.startPausingReader()
	}
	st.startCutUploader()
}

// startPausingReader stops in the middle of each download, for as long as other reads take to
// overwrite the RAM tier. The box must not have lent the socket any memory that it has used again.
func (st *stage) startPausingReader() {
	direct := st.dial(st.box.Address)
	pausing := st.dial(st.box.relay(lane{}, lane{pauseAfter: 100_000, pause: func() bool {
		st.pause(min(st.lapTime/6, time.Minute))
		return true
	}}))
	// A relay pauses once on each connection, and only HTTP's are easily made anew.
	st.inTurn(100*time.Millisecond, "gRPC", func(p protocol) {
		content := st.contents.take(6*testbed.MiB, false)
		if !st.succeeded("an upload by "+p.name, p.put(direct, content)) {
			return
		}
		for _, l := range []link{direct, pausing} { // The first read brings it into RAM.
			got, err := p.get(l, content)
			if !st.succeeded("a paused download by "+p.name, err) {
				return
			}
			st.verify("a paused download by "+p.name, got, content)
		}
		pausing.http.CloseIdleConnections()
		st.counts.pausedDownloads.Add(1)
	})
}

// startCutUploader tests promise 2: an upload that is cut off half way leaves nothing to be read.
func (st *stage) startCutUploader() {
	direct := st.dial(st.box.Address)
	cutting := st.dial(st.box.relay(lane{pauseAfter: 100_000, pause: func() bool { return false }}, lane{}))
	st.inTurn(200*time.Millisecond, "", func(p protocol) {
		if p.name == "Bazel over gRPC" {
			return // The box would keep it for ten minutes to be resumed, so it would never be idle.
		}
		content := st.contents.take(600*testbed.KiB, false)
		if p.put(cutting, content) == nil {
			st.t.Errorf("promise 2 is broken: %s acknowledged an upload that was cut off", p.name)
		}
		if got, err := p.get(direct, content); err == nil {
			st.t.Errorf("promise 2 is broken: %s serves %d bytes of an upload that was cut off", p.name, len(got))
		} else if errors.Is(err, errMiss) {
			st.counts.cutUploads.Add(1)
		} else {
			st.succeeded("a look for a cut upload by "+p.name, err)
		}
	})
}

// stalledClients stop in the middle of a request, in every state on every protocol. They come
// and vanish in groups. On a full-length run, the oldest last until the box gives up on them.
type stalledClients struct {
	*stage
	requests       []string
	large, batched []byte
	oldestFirst    [][]io.Closer
	groupsMade     int
}

func (st *stage) newStalledClients() *stalledClients {
	c := &stalledClients{stage: st, large: st.contents.take(2*testbed.MiB, false), batched: st.contents.take(256*testbed.KiB, false)}
	l := st.dial(st.box.Address)
	testbed.Must(st.t, l.putBatch(c.batched))
	for _, request := range stalls(st.t, l, c.large) {
		// An upload that announces 9 MB would take much of a small device.
		request = strings.NewReplacer("9000000", "900000", "8999999", "899999").Replace(request)
		c.requests = append(c.requests, strings.Replace(request, "Host: h\r\n", "Host: h\r\n"+bearer(l.token)+"\r\n", 1))
	}
	return c
}

func (c *stalledClients) replaceOldest() {
	const groups = 10
	if len(c.oldestFirst) == groups {
		c.dropOldest()
	}
	var group []io.Closer
	// More of these would fill the budget. The box would then close connections, healthy idle ones
	// among them, and no two laps would be alike. TestTortureOverload covers that.
	if c.groupsMade++; c.groupsMade%5 == 1 {
		streams := c.dial(c.box.Address, grpc.WithStaticStreamWindowSize(64*testbed.KiB), grpc.WithStreamInterceptor(c.logIn)).rpc
		stallStreams(c.t, streams, c.large, c.batched)
		group = append(group, streams)
	}
	for _, request := range c.requests {
		conn := c.connect()
		_, err := io.WriteString(conn, request)
		testbed.Must(c.t, err)
		group = append(group, conn)
	}
	c.oldestFirst = append(c.oldestFirst, group)
	c.counts.stalledConnections.Add(int64(len(group)))
}

func (c *stalledClients) logIn(ctx context.Context, desc *grpc.StreamDesc, conn *grpc.ClientConn, method string, open grpc.Streamer, options ...grpc.CallOption) (grpc.ClientStream, error) {
	return open(metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+c.logins.writer), desc, conn, method, options...)
}

func (c *stalledClients) dropOldest() {
	for _, conn := range c.oldestFirst[0] {
		_ = conn.Close() // The box may have closed it first.
	}
	c.oldestFirst = c.oldestFirst[1:]
}

func (c *stalledClients) leave() {
	for len(c.oldestFirst) > 0 {
		c.dropOldest()
	}
}

// neverAppeared tests promise 2 on the uploads that have stalled.
func (c *stalledClients) neverAppeared() {
	for _, path := range []string{"/kv/stalled", cas([]byte("never")), "/artifacts/key/" + nameOf(c.large[1:])} {
		if _, err := c.monitor.do("GET", path, nil); !errors.Is(err, errMiss) {
			c.t.Errorf("promise 2 is broken: %s was never completed, and gets %v", path, err)
		}
	}
}
