package rpc_test

import (
	"io"
	"net"
	"testing"
	"time"

	"golang.org/x/net/http2"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/server"
	"rackcache/frontends/server/servertest"
)

const stallTimeout = 150 * time.Millisecond

func serve(t *testing.T) *grpc.ClientConn {
	conn, _ := serveWithBudget(t)
	return conn
}

func serveWithBudget(t *testing.T) (*grpc.ClientConn, *server.Budget) {
	b := servertest.New(t, 16*testbed.MiB)
	s := rpc.NewServer(rpc.Options{Options: b.Options, Store: b.Store, StallTimeout: stallTimeout})
	s.Register("test",
		rpc.Method{Name: "Panic", Handle: func(*rpc.Call) error { panic("bug") }},
		rpc.Method{Name: "Work", Handle: func(c *rpc.Call) error {
			time.Sleep(4 * stallTimeout)
			return c.Send(rpc.NewMessage(0))
		}},
		rpc.Method{Name: "Reply", Handle: func(c *rpc.Call) error {
			reply := rpc.NewMessage(testbed.MiB)
			*reply = append(*reply, make([]byte, testbed.MiB)...)
			return c.Send(reply)
		}},
		rpc.Method{Name: "Listen", Handle: func(c *rpc.Call) error {
			_, err := c.Next()
			return err
		}})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	go func() { _ = s.Serve(listener) }()
	t.Cleanup(s.Stop)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithStaticStreamWindowSize(64*testbed.KiB))
	testbed.Must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	return conn, b.Budget
}

func TestOnlyPanicsAndSilentClientsEndACall(t *testing.T) {
	conn := serve(t)
	for method, want := range map[string]codes.Code{"Panic": codes.Internal, "Work": codes.OK, "Listen": codes.DeadlineExceeded} {
		stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true}, "/test/"+method)
		testbed.Must(t, err)
		if err := stream.RecvMsg(&emptypb.Empty{}); status.Code(err) != want {
			t.Errorf("%s: got %v, want %v", method, err, want)
		}
	}
}

func TestPingsAreTolerated(t *testing.T) {
	conn, err := net.Dial("tcp", serve(t).Target())
	testbed.Must(t, err)
	defer conn.Close()
	_, err = io.WriteString(conn, http2.ClientPreface)
	testbed.Must(t, err)
	framer := http2.NewFramer(conn, conn)
	testbed.Must(t, framer.WriteSettings())
	for range 20 {
		testbed.Must(t, framer.WritePing(false, [8]byte{}))
		for answered := false; !answered; {
			frame, err := framer.ReadFrame()
			if err != nil || frame.Header().Type == http2.FrameGoAway {
				t.Fatal(frame, err)
			}
			answered = frame.Header().Type == http2.FramePing
		}
	}
}

func TestAnUnreadReplyIsHeldAgainstTheBudgetUntilItStalls(t *testing.T) {
	conn, budget := serveWithBudget(t)
	stream, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ServerStreams: true}, "/test/Reply")
	testbed.Must(t, err)
	testbed.Eventually(t, "it is counted", func() bool { return budget.Stats().UsedBytes > testbed.MiB })
	testbed.Eventually(t, "it is dropped", func() bool { return budget.Stats().UsedBytes == 0 })
	if err := stream.RecvMsg(&emptypb.Empty{}); status.Code(err) != codes.Unavailable {
		t.Fatalf("the client got %v", err)
	}
}
