package server

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"time"

	"rackcache/frontends/internal/budget"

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
			s.admit(conn.(*net.TCPConn))
		}
		failing = err != nil
	}
}

// admit serves a connection once the budget has room for it.
func (s *Server) admit(socket *net.TCPConn) {
	cost := int64(connectionBytes)
	if s.tls != nil {
		cost += tlsBytes
	}
	s.accepting.Add(1)
	s.options.Budget.Admit(s.lifetime, socket, cost, func(account *budget.Account) {
		defer s.accepting.Done()
		s.dispatch(socket, account)
	})
}

// dispatch passes a connection to the server for its version of HTTP.
func (s *Server) dispatch(socket *net.TCPConn, account *budget.Account) {
	_ = socket.SetDeadline(time.Now().Add(StallTimeout)) // If it fails, so does the read.
	conn, isHTTP2, err := s.identify(socket)
	switch {
	case err != nil || socket.SetDeadline(time.Time{}) != nil:
		_ = socket.Close()
		account.Close()
	case isHTTP2:
		s.http2.offer(conn)
	default:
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
