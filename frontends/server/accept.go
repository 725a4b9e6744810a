package server

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"golang.org/x/sys/unix"
)

// acceptPause lets connections close when the process is out of descriptors.
const acceptPause = 50 * time.Millisecond

// limitStalls has the kernel drop a connection whose peer takes no data. Unlike
// a write deadline, that never cuts a download that is slow but moving.
func limitStalls(listener *net.TCPListener) error {
	socket, err := listener.SyscallConn()
	if err != nil {
		return err
	}
	var optionError error
	err = socket.Control(func(fd uintptr) {
		optionError = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(StallTimeout.Milliseconds()))
	})
	return errors.Join(err, optionError)
}

func (s *Server) accept(listener net.Listener) {
	for failing := false; ; {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				s.options.Logger.Error("connections cannot be accepted; still trying", "error", err)
			}
			time.Sleep(acceptPause)
		default:
			s.arriving.Go(func() { s.sort(conn.(*net.TCPConn)) })
		}
		failing = err != nil
	}
}

// sort passes a connection to the server for its version of HTTP.
func (s *Server) sort(socket *net.TCPConn) {
	s.crowd.add(socket)
	_ = socket.SetDeadline(time.Now().Add(StallTimeout)) // If it fails, so does the read.
	conn, isHTTP2, err := s.identify(socket)
	if err != nil || socket.SetDeadline(time.Time{}) != nil {
		_ = socket.Close()
		return
	}
	if isHTTP2 {
		s.http2.offer(conn)
	} else {
		s.http1.offer(conn)
	}
}

func (s *Server) identify(socket *net.TCPConn) (conn net.Conn, isHTTP2 bool, err error) {
	if s.tls == nil {
		isHTTP2, err = startsWithPreface(socket)
		return socket, isHTTP2, err
	}
	secure := tls.Server(socket, s.tls)
	err = secure.HandshakeContext(s.lifetime)
	return secure, secure.ConnectionState().NegotiatedProtocol == "h2", err
}

// startsWithPreface peeks and does not read, so the socket needs no wrapper to
// replay the bytes. A wrapper would cost writev and the socket options.
func startsWithPreface(socket *net.TCPConn) (bool, error) {
	preface := []byte("PRI ")
	raw, err := socket.SyscallConn()
	if err != nil {
		return false, err
	}
	peeked, n := make([]byte, len(preface)), 0
	var peekError error
	err = raw.Read(func(fd uintptr) (done bool) {
		n, _, peekError = unix.Recvfrom(int(fd), peeked, unix.MSG_PEEK)
		if peekError != nil {
			return !errors.Is(peekError, unix.EAGAIN)
		}
		if n == 0 {
			peekError = io.EOF
		}
		return n == 0 || n == len(preface) || !bytes.HasPrefix(preface, peeked[:n])
	})
	return bytes.Equal(peeked, preface), errors.Join(err, peekError)
}
