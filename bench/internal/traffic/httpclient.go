package traffic

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http/httputil"
	"slices"
	"strconv"

	"github.com/valyala/fasthttp"
)

// A Client is one connection. It streams bodies through a small buffer, so
// that it keeps up with a server on one core.
type Client struct {
	Address string
	TLS     *tls.Config
	// Headers are sent with every request.
	Headers string
	// BufferBytes may be zero.
	BufferBytes int
	// PieceBytes, unless zero, is the most of a body that one system call sends.
	PieceBytes int

	conn   net.Conn
	reader *bufio.Reader
	head   []byte
	reply  fasthttp.ResponseHeader
}

// Dial returns a client that connects at its first request.
func Dial(address string) *Client { return &Client{Address: address} }

func (c *Client) connect() (net.Conn, error) {
	if c.TLS != nil {
		return (&tls.Dialer{Config: c.TLS}).Dial("tcp", c.Address)
	}
	return net.Dial("tcp", c.Address)
}

// Close hangs up.
func (c *Client) Close() {
	if c.conn != nil {
		_ = c.conn.Close()
	}
}

// Do sends a request whose headers each end in CRLF, and copies a 2xx body to sink.
func (c *Client) Do(method, path, headers string, sink io.Writer, body ...[]byte) (err error) {
	if c.conn == nil {
		if c.conn, err = c.connect(); err != nil {
			return err
		}
		c.reader = bufio.NewReaderSize(c.conn, cmp.Or(c.BufferBytes, 256<<10))
	}
	length := 0
	for _, part := range body {
		length += len(part)
	}
	c.head = c.head[:0]
	for _, text := range [...]string{method, " ", path, " HTTP/1.1\r\nHost: ", c.Address, "\r\n", c.Headers, headers} {
		c.head = append(c.head, text...)
	}
	if body != nil {
		c.head = append(strconv.AppendInt(append(c.head, "Content-Length: "...), int64(length), 10), "\r\n"...)
	}
	c.head = append(c.head, "\r\n"...)
	if err := c.send(append(net.Buffers{c.head}, body...)); err != nil {
		return err
	}
	if _, err := c.reader.Peek(1); err != nil { // fasthttp would turn any cause, such as a TLS alert, into EOF.
		return err
	}
	if err := c.reply.Read(c.reader); err != nil {
		return err
	}
	if method == "HEAD" {
		c.reply.SetContentLength(0)
	}
	if status := c.reply.StatusCode(); status/100 != 2 {
		var text bytes.Buffer
		_ = c.readBody(&text)
		return StatusError{status, fmt.Sprintf("%s %s: %d %.200q", method, path, status, &text)}
	}
	return c.readBody(sink)
}

func (c *Client) send(request net.Buffers) error {
	if c.PieceBytes == 0 {
		_, err := request.WriteTo(c.conn)
		return err
	}
	for _, part := range request {
		for piece := range slices.Chunk(part, c.PieceBytes) {
			if _, err := c.conn.Write(piece); err != nil {
				return err
			}
		}
	}
	return nil
}

// A StatusError is a reply other than 2xx.
type StatusError struct {
	Status int
	text   string
}

func (e StatusError) Error() string { return e.text }

func (c *Client) readBody(sink io.Writer) error {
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

// Get returns a body.
func (c *Client) Get(path, headers string) ([]byte, error) {
	var body bytes.Buffer
	err := c.Do("GET", path, headers, &body)
	return body.Bytes(), err
}

// GetRange checks part of a blob.
func (c *Client) GetRange(path string, b Blob, offset, length int) error {
	check := &Checker{b, offset, offset + length}
	return check.Complete(c.Do("GET", path, fmt.Sprintf("Range: bytes=%d-%d\r\n", offset, offset+length-1), check))
}

// Upload puts a blob at its hash, below a prefix.
func (c *Client) Upload(prefix string, b Blob) error {
	return c.Do("PUT", prefix+b.Hash, "", io.Discard, b.Common, b.Serial[:])
}

// Download checks the blob that a path leads to.
func (c *Client) Download(path string, b Blob) error {
	check := b.Checker()
	return check.Complete(c.Do("GET", path, "", check))
}
