package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http/httputil"
	"strconv"

	"github.com/valyala/fasthttp"
)

// An httpClient is one connection. It streams bodies through a small buffer, so
// that it keeps up with a server on one core.
type httpClient struct {
	address string
	// headers are sent with every request.
	headers string
	conn    net.Conn
	reader  *bufio.Reader
	head    []byte
	reply   fasthttp.ResponseHeader
}

func dialHTTP(address string) *httpClient { return &httpClient{address: address} }

// do sends a request whose headers each end in CRLF, and copies a 2xx body to sink.
func (c *httpClient) do(method, path, headers string, sink io.Writer, body ...[]byte) (err error) {
	if c.conn == nil {
		if c.conn, err = net.Dial("tcp", c.address); err != nil {
			return err
		}
		c.reader = bufio.NewReaderSize(c.conn, 256*kib)
	}
	length := 0
	for _, part := range body {
		length += len(part)
	}
	c.head = c.head[:0]
	for _, text := range [...]string{method, " ", path, " HTTP/1.1\r\nHost: ", c.address, "\r\n", c.headers, headers} {
		c.head = append(c.head, text...)
	}
	if body != nil {
		c.head = append(strconv.AppendInt(append(c.head, "Content-Length: "...), int64(length), 10), "\r\n"...)
	}
	c.head = append(c.head, "\r\n"...)
	request := append(net.Buffers{c.head}, body...)
	if _, err := request.WriteTo(c.conn); err != nil {
		return err
	}
	if err := c.reply.Read(c.reader); err != nil {
		return err
	}
	if status := c.reply.StatusCode(); status/100 != 2 {
		var text bytes.Buffer
		_ = c.readBody(&text)
		return statusError{status, fmt.Sprintf("%s %s: %d %.200q", method, path, status, &text)}
	}
	return c.readBody(sink)
}

type statusError struct {
	status int
	text   string
}

func (e statusError) Error() string { return e.text }

func (c *httpClient) readBody(sink io.Writer) error {
	const chunked = -1
	left := c.reply.ContentLength()
	if left == chunked {
		if _, err := io.Copy(sink, httputil.NewChunkedReader(c.reader)); err != nil {
			return err
		}
		return c.reply.ReadTrailer(c.reader)
	}
	for left > 0 {
		if _, err := c.reader.Peek(1); err != nil {
			return err
		}
		piece, _ := c.reader.Peek(min(left, c.reader.Buffered()))
		if _, err := sink.Write(piece); err != nil {
			return err
		}
		_, _ = c.reader.Discard(len(piece))
		left -= len(piece)
	}
	return nil
}

func (c *httpClient) get(path, headers string) ([]byte, error) {
	var body bytes.Buffer
	err := c.do("GET", path, headers, &body)
	return body.Bytes(), err
}

// getRange checks part of a blob.
func (c *httpClient) getRange(path, headers string, b blob, offset, length int) error {
	check := &checker{b, offset, offset + length}
	return check.complete(c.do("GET", path, fmt.Sprintf("%sRange: bytes=%d-%d\r\n", headers, offset, offset+length-1), check))
}
