package main

import (
	"context"
	"net"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
)

// A lane is one direction of a relay. The zero value passes everything on at once.
type lane struct {
	delay          time.Duration
	bytesPerSecond int
	// pause, if set, is called on each connection that has carried pauseAfter bytes.
	// If it returns false the connection is cut.
	pauseAfter int
	pause      func() bool
}

// relay returns an address that leads to the box, by a network that is slow, far or faulty.
func (b box) relay(up, down lane) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(b.t, err)
	ctx := b.t.Context()
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			dialer := &net.Dialer{}
			if down.bytesPerSecond > 0 || down.pause != nil {
				dialer.Control = smallWindow
			}
			server, err := dialer.Dial("tcp", b.Address)
			if err != nil {
				_ = client.Close()
				continue
			}
			open, cut := context.WithCancel(ctx)
			context.AfterFunc(open, func() { _, _ = client.Close(), server.Close() })
			go up.carry(open, cut, server, client)
			go down.carry(open, cut, client, server)
		}
	}()
	return listener.Addr().String()
}

func (l lane) carry(open context.Context, cut func(), to, from net.Conn) {
	defer cut()
	type packet struct {
		bytes []byte
		due   time.Time
	}
	packetBytes, inFlight := 64*testbed.KiB, make(chan packet, l.delay/(50*time.Microsecond))
	if l.bytesPerSecond > 0 {
		packetBytes = min(packetBytes, l.bytesPerSecond/10)
	}
	go func() {
		defer close(inFlight)
		for buffer := make([]byte, packetBytes); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			select {
			case inFlight <- packet{append([]byte(nil), buffer[:n]...), time.Now().Add(l.delay)}:
			case <-open.Done():
				return
			}
		}
	}()
	carried := 0
	for p := range inFlight {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.bytes); err != nil {
			return
		}
		if carried += len(p.bytes); l.pause != nil && carried >= l.pauseAfter {
			if !l.pause() {
				return
			}
			l.pause = nil
		}
		if l.bytesPerSecond > 0 {
			time.Sleep(time.Duration(len(p.bytes)) * time.Second / time.Duration(l.bytesPerSecond))
		}
	}
}

// stalled is a lane that stops for good after that many bytes.
func stalled(t *testing.T, after int) lane {
	return lane{pauseAfter: after, pause: func() bool {
		<-t.Context().Done()
		return false
	}}
}
