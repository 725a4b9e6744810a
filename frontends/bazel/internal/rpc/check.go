package rpc

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"reflect"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
)

const (
	// checkTimeout ends a check that hangs. One that passes takes about a millisecond.
	checkTimeout = time.Minute
	// checkPiece is all that the check's client sends of a long message.
	checkPiece = "the start of a message"
	// streamType is the receiver that requestRead is linked to.
	streamType = "*transport.ServerStream"
)

// CheckLibrary makes one call in memory, to see that grpc-go does what this package takes from
// its internals. The compiler cannot check that, and another version need not keep to it.
func CheckLibrary() error { return checkLibrary(addCredit) }

func checkLibrary(addCredit func(transportStream, int)) error {
	if err := callInMemory(addCredit); err != nil {
		return fmt.Errorf("this program was built with grpc-go %s, which it cannot work with: %w; "+
			"build it with the version that rackcache's go.mod names", grpc.Version, err)
	}
	return nil
}

func callInMemory(addCredit func(transportStream, int)) error {
	ctx, cancel := context.WithTimeout(context.Background(), checkTimeout)
	defer cancel()
	served := make(chan error, 1)
	s := grpc.NewServer(append(transportOptions(), grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		served <- serveCheck(stream, addCredit)
		return nil
	}))...)
	defer s.Stop()
	listener := bufconn.Listen(streamWindowBytes)
	go func() { _ = s.Serve(listener) }() // It ends with Stop.
	conn, err := listener.DialContext(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	err = callCheck(conn)
	select {
	case serveError := <-served:
		return cmp.Or(serveError, err)
	case <-ctx.Done():
		return cmp.Or(err, ctx.Err())
	}
}

// A putSignal is closed when grpc-go gives its one buffer back.
type putSignal struct {
	mem.NopBufferPool
	put chan struct{}
}

func (s putSignal) Put(*[]byte) { close(s.put) }

// serveCheck uses each internal once, in the way that a Call does.
func serveCheck(stream grpc.ServerStream, addCredit func(transportStream, int)) error {
	inner := grpc.ServerTransportStreamFromContext(stream.Context())
	transport, fits := inner.(transportStream)
	if !fits || reflect.TypeOf(inner).String() != streamType {
		return fmt.Errorf("its stream is a %T, and not a %s that can be read in pieces", inner, streamType)
	}
	addCredit(transport, firstStepBytes)

	var prefix [5]byte
	var piece mem.BufferSlice
	err := transport.ReadMessageHeader(prefix[:])
	if err == nil {
		piece, err = transport.Read(len(checkPiece))
	}
	defer piece.Free()
	if err != nil || string(piece.Materialize()) != checkPiece {
		return errors.Join(errors.New("it does not hand over the start of a message before its end"), err)
	}

	// The smallest reply, in a wrapper as the store's bytes are.
	signal := putSignal{put: make(chan struct{})}
	if err := stream.SendMsg(mem.BufferSlice{&borrowed{mem.NewBuffer(new(make([]byte, minMessageBytes)), signal)}}); err != nil {
		return fmt.Errorf("it does not send a message that is encoded already: %w", err)
	}
	select {
	case <-signal.put:
		return transport.WriteStatus(status.New(codes.Aborted, ""))
	case <-stream.Context().Done():
		return errors.New("it does not give back the buffer of a reply that it has sent")
	}
}

// callCheck speaks HTTP/2 itself, as grpc-go's client would hide the credit that it gets.
func callCheck(conn io.ReadWriter) error {
	const streamID = 1
	var headers bytes.Buffer
	encoder := hpack.NewEncoder(&headers)
	for _, field := range [][2]string{{":method", "POST"}, {":scheme", "http"}, {":path", "/check/Check"}, {":authority", "check"}, {"content-type", "application/grpc"}} {
		_ = encoder.WriteField(hpack.HeaderField{Name: field[0], Value: field[1]}) // A buffer takes all.
	}
	framer := http2.NewFramer(conn, conn)
	framer.ReadMetaHeaders = hpack.NewDecoder(4096, nil)
	_, err := io.WriteString(conn, http2.ClientPreface)
	err = errors.Join(err, framer.WriteSettings(),
		framer.WriteHeaders(http2.HeadersFrameParam{StreamID: streamID, BlockFragment: headers.Bytes(), EndHeaders: true}),
		framer.WriteData(streamID, false, append(binary.BigEndian.AppendUint32([]byte{0}, firstStepBytes), checkPiece...)))
	for credit := uint32(0); err == nil; {
		var frame http2.Frame
		frame, err = framer.ReadFrame()
		if update, isUpdate := frame.(*http2.WindowUpdateFrame); isUpdate && update.StreamID == streamID {
			credit += update.Increment
		}
		switch trailers, isHeaders := frame.(*http2.MetaHeadersFrame); {
		case !isHeaders || !trailers.StreamEnded():
		case credit != firstStepBytes:
			return fmt.Errorf("it gave a client credit for %d bytes when asked for %d", credit, firstStepBytes)
		case !hasStatus(trailers, codes.Aborted):
			return errors.New("it does not let a call be ended before its handler returns")
		default:
			return nil
		}
	}
	return err
}

func hasStatus(trailers *http2.MetaHeadersFrame, code codes.Code) bool {
	for _, field := range trailers.Fields {
		if field.Name == "grpc-status" {
			return field.Value == fmt.Sprint(uint32(code))
		}
	}
	return false
}
