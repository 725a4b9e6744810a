package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/bytestream"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"rackcache/blockdev/testbed"
)

// beginUpload sends the start of a value, and returns once the box is reading it.
func (b box) beginUpload(key string, size int) net.Conn {
	conn := b.Dial()
	fmt.Fprintf(conn, "PUT /kv/%s HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", key, size)
	answer := make([]byte, len("HTTP/1.1 100 Continue\r\n\r\n"))
	_, err := io.ReadFull(conn, answer)
	testbed.Must(b.t, err)
	return conn
}

func TestAStopServesEveryoneWhileTransfersMove(t *testing.T) {
	t.Parallel()
	b := serve(t)
	conn := dialGRPC(t, b.Address, insecure.NewCredentials())
	watch, err := healthpb.NewHealthClient(conn).Watch(t.Context(), &healthpb.HealthCheckRequest{})
	testbed.Must(t, err)
	silentCall, err := bytestream.NewByteStreamClient(conn).Write(t.Context())
	testbed.Must(t, err)
	testbed.Must(t, silentCall.Send(&bytestream.WriteRequest{ResourceName: "uploads/u/blobs/" + strings.Repeat("1", 64) + "/100", Data: []byte("x")}))
	b.beginUpload("silent", testbed.MiB)
	const pieces = 20 // They take longer than a silent client is waited for.
	moving := b.beginUpload("moving", pieces)

	b.signal(syscall.SIGTERM)
	b.awaitLog("msg=stopping")
	for i := range pieces {
		b.HTTP.CloseIdleConnections()
		b.Get("/readyz").Is(503, "stopping")
		b.Put(fmt.Sprint("/kv/", i), nil).Is(201)
		time.Sleep(250 * time.Millisecond)
		fmt.Fprint(moving, "x")
	}
	reply, _ := io.ReadAll(moving)
	says(t, string(reply), "201 Created")
	for _, want := range []healthpb.HealthCheckResponse_ServingStatus{healthpb.HealthCheckResponse_SERVING, healthpb.HealthCheckResponse_NOT_SERVING} {
		if told, err := watch.Recv(); told.GetStatus() != want {
			t.Fatalf("got %v and %v, want %v", told, err, want)
		}
	}
	b.awaitSuccess()
	if log := b.log.String(); strings.Contains(log, "too long to wait for") || !strings.Contains(log, "silent or unfinished are cut") {
		t.Fatal(log)
	}
}

// activated starts the binary on a socket, as systemd does.
func activated(t *testing.T, socket *os.File, arguments ...string) box {
	cmd := command([]string{"LISTEN_FDS=1", "RACKCACHE_MEMORY=64MiB"})
	shell, err := exec.LookPath("sh")
	testbed.Must(t, err)
	cmd.Path, cmd.Args = shell, append([]string{"sh", "-c", `LISTEN_PID=$$ exec "$@"`, "sh", program}, arguments...)
	cmd.ExtraFiles = []*os.File{socket}
	return awaitReady(launch(t, cmd))
}

func TestABusyBoxRestartsOnItsSocketWithoutAFailedRequest(t *testing.T) {
	t.Parallel()
	var plainTCP net.ListenConfig
	plainTCP.SetMultipathTCP(false) // As systemd's is.
	listener, err := plainTCP.Listen(t.Context(), "tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	defer listener.Close()
	socket, err := listener.(*net.TCPListener).File()
	testbed.Must(t, err)
	defer socket.Close()
	disk := newDisk(t, "256MiB")
	b := activated(t, socket, disk...)

	var done atomic.Bool
	var clients sync.WaitGroup
	stored := make([]int, 8)
	for client := range stored {
		clients.Go(func() { // Unlike net/http, this retries nothing.
			var conn net.Conn
			for ; !done.Load(); stored[client]++ {
				if conn == nil {
					conn = b.Dial()
				}
				fmt.Fprintf(conn, "PUT /kv/%d-%d HTTP/1.1\r\nHost: h\r\nContent-Length: 1\r\n\r\nv", client, stored[client])
				reply, err := http.ReadResponse(bufio.NewReader(conn), nil)
				if err != nil || reply.Body.Close() != nil || reply.StatusCode != http.StatusCreated {
					t.Errorf("got %v and %v", reply, err)
					return
				}
				if reply.Close {
					conn = nil
				}
			}
		})
	}
	b.beginUpload("silent", testbed.MiB)
	b.stop()
	next := activated(t, socket, disk...)
	done.Store(true)
	clients.Wait()
	if strings.Contains(b.log.String(), "too long to wait for") {
		t.Fatal(b.log)
	}
	for client, count := range stored {
		for i := max(count-50, 0); i < count; i++ {
			next.Get(fmt.Sprintf("/kv/%d-%d", client, i)).Is(200)
		}
	}
}
