package rpc

import (
	"context"
	"io"
	"net"
	"runtime"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
)

// BenchmarkQueueExtent sets lending the store's bytes to the transport, with the timer and the
// cleanup that stand behind that, beside handing it a copy in a pooled buffer.
func BenchmarkQueueExtent(b *testing.B) {
	const extentBytes, extents = 496 << 10, 512 // More than a processor's cache, as a RAM tier is.
	tier := testbed.Content(1, extents*extentBytes)
	for _, way := range []struct {
		name  string
		queue func([]byte) mem.Buffer
	}{
		{"ours", func(extent []byte) mem.Buffer { return borrow(&extent, func() {}) }},
		{"library", func(extent []byte) mem.Buffer { return mem.Copy(extent, budget.Scratch) }},
	} {
		b.Run(way.name, func(b *testing.B) {
			for i := 0; b.Loop(); i++ {
				way.queue(tier[i%extents*extentBytes:][:extentBytes]).Free()
			}
		})
	}
}

// BenchmarkReceive sets reading large messages in pieces, with credit of our own, beside RecvMsg.
// Beside the time, which includes the client's, it reports the heap that a call holds while its
// handler is at the first byte, as it is when the store makes it wait.
func BenchmarkReceive(b *testing.B) {
	const messageBytes, calls = 4 << 20, 16
	var atFirstByte func()
	box := servertest.New(b, 16*testbed.MiB)
	ours := NewServer(Options{Options: box.Options, Store: box.Store, StallTimeout: server.StallTimeout})
	ours.Register("bench", Method{Name: "Receive", Handle: func(c *Call) error {
		_, err := c.Next()
		if err == nil {
			_, err = c.Read(make([]byte, 1))
		}
		if atFirstByte(); err == nil {
			_, err = io.Copy(io.Discard, c)
		}
		return err
	}})
	library := grpc.NewServer(grpc.MaxRecvMsgSize(server.MaxMessageBytes), grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		var message wrapperspb.BytesValue
		err := stream.RecvMsg(&message)
		atFirstByte()
		runtime.KeepAlive(&message)
		return err
	}))
	encoded, err := Encode(wrapperspb.Bytes(make([]byte, messageBytes)))
	testbed.Must(b, err)

	for _, way := range []struct {
		name   string
		server *grpc.Server
	}{{"ours", ours.Server}, {"library", library}} {
		conn := serveOnLoopback(b, way.server)
		send := func() {
			// All calls share the one encoded message, so that the client adds nothing to the heap.
			stream, err := conn.NewStream(context.Background(), &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, "/bench/Receive", grpc.ForceCodecV2(newCodec()))
			if err == nil {
				_ = stream.SendMsg(mem.BufferSlice{mem.SliceBuffer(*encoded)}) // RecvMsg has the reason.
				err = stream.RecvMsg(nil)
			}
			if err != io.EOF { //nolint:errorlint // Only a bare io.EOF is a proper end.
				b.Error(err)
			}
		}
		b.Run(way.name, func(b *testing.B) {
			var arrived, ended sync.WaitGroup
			resume, before := make(chan struct{}), liveHeap()
			arrived.Add(calls)
			atFirstByte = func() {
				arrived.Done()
				<-resume
			}
			for range calls {
				ended.Go(send)
			}
			arrived.Wait()
			held := liveHeap() - before
			close(resume)
			ended.Wait()

			atFirstByte = func() {}
			b.SetBytes(messageBytes)
			for b.Loop() {
				send()
			}
			b.ReportMetric(float64(held>>10)/calls, "KiB-held/call")
		})
	}
}

func serveOnLoopback(b *testing.B, s *grpc.Server) *grpc.ClientConn {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(b, err)
	go func() { _ = s.Serve(listener) }()
	b.Cleanup(s.Stop)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy())
	testbed.Must(b, err)
	b.Cleanup(func() { _ = conn.Close() })
	return conn
}

func liveHeap() int64 {
	runtime.GC()
	runtime.GC() // The first only demotes what pools hold.
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
