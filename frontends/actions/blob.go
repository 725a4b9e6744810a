package actions

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
)

const (
	maxBlockIDBytes   = 128
	maxBlockListBytes = 8 << 20
)

// addRequestID is not optional: Azure's Go client panics without it.
func addRequestID(r *server.Request) { r.HTTP.Response.Header.Set("x-ms-request-id", rand.Text()) }

func refuseBlob(r *server.Request, class *failure.Class, message string) {
	body, _ := xml.Marshal(struct {
		XMLName       xml.Name `xml:"Error"`
		Code, Message string
	}{Code: class.Azure, Message: message})
	addRequestID(r)
	r.HTTP.Response.Header.Set("x-ms-error-code", class.Azure)
	r.HTTP.SetStatusCode(class.HTTP)
	r.SendBytes("application/xml", append([]byte(xml.Header), body...))
}

func describeBlob(r *server.Request, id uint64, modified time.Time) {
	addRequestID(r)
	r.HTTP.Response.Header.Set("ETag", fmt.Sprintf(`"0x%X"`, id))
	r.HTTP.Response.Header.SetLastModified(modified)
}

func (f *service) serveDownload(r *server.Request) error {
	c, err := f.verify(r)
	if err != nil {
		return err
	}
	if !r.IsRead() {
		return failure.Denied.Errorf("this URL is only for reading")
	}
	key, id := archiveAt(r.Path)
	archive, err := c.store.Get(c.ctx, key)
	if err != nil {
		return err
	}
	part, modified := r.Header("x-ms-range"), archive.Created()
	if part == nil {
		part = r.Header("Range")
	}
	if err := r.SendObject(archive, part); err != nil {
		return err
	}
	if r.HTTP.Response.StatusCode() == http.StatusRequestedRangeNotSatisfiable {
		return failure.BadRange.Errorf("the range starts past the end")
	}
	describeBlob(r, id, modified)
	r.HTTP.Response.Header.Set("Accept-Ranges", "bytes")
	r.HTTP.Response.Header.Set("x-ms-blob-type", "BlockBlob")
	return nil
}

func (f *service) serveUpload(r *server.Request) error {
	c, err := f.verify(r)
	if err != nil {
		return err
	}
	if !r.HTTP.IsPut() {
		return failure.Denied.Errorf("this URL is only for PUT")
	}
	id, _ := strconv.ParseUint(string(r.Path[len(uploadPrefix):]), 10, 64) // It is signed.
	if err := c.withUpload(id, func(u *upload) error { return c.put(r, u) }); err != nil {
		return err
	}
	describeBlob(r, id, time.Now())
	r.HTTP.SetStatusCode(http.StatusCreated)
	return nil
}

func (c *cache) put(r *server.Request, u *upload) error {
	query, body := r.HTTP.QueryArgs(), r.Body()
	switch operation := query.Peek("comp"); string(operation) {
	case "":
		return c.receivePart(u, rangeKey(u, 0), body, body.Length())
	case "block":
		id := bytes.ReplaceAll(query.Peek("blockid"), []byte(" "), []byte("+")) // One that was not escaped.
		if _, err := base64.StdEncoding.AppendDecode(nil, id); err != nil || len(id) == 0 || len(id) > maxBlockIDBytes {
			return failure.Invalid.Errorf("a blockid is 1 to %d characters of base64", maxBlockIDBytes)
		}
		return c.receivePart(u, partKey(u, blockPart, id), body, body.Length())
	case "blocklist":
		return body.Receive(maxBlockListBytes, func(list []byte) error {
			if err := r.Memory.Acquire(r.Context(), int64(len(list))); err != nil { // For the ids.
				return err
			}
			blocks, err := parseBlockList(list)
			if err != nil {
				return failure.BadParts.Errorf("the block list is malformed: %.200v", err)
			}
			return c.joinBlocks(u, blocks)
		})
	default:
		return failure.Invalid.Errorf("comp is block or blocklist, not %.40q", operation)
	}
}

// parseBlockList goes by tokens, so that it stops at the first that is out of place.
func parseBlockList(list []byte) (blocks []string, err error) {
	decoder, depth, closed := xml.NewDecoder(bytes.NewReader(list)), 0, false
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) && closed {
			return blocks, nil
		} else if err != nil {
			return nil, err
		}
		switch t := token.(type) {
		case xml.StartElement:
			name := t.Name.Local
			if depth++; depth == 2 && len(blocks) < maxParts && (name == "Latest" || name == "Committed" || name == "Uncommitted") {
				blocks = append(blocks, "")
			} else if depth != 1 || closed || name != "BlockList" {
				return nil, fmt.Errorf("<%s> is out of place, or there are over %d blocks", name, maxParts)
			}
		case xml.EndElement:
			depth--
			closed = depth == 0
		case xml.CharData:
			if depth == 2 {
				id := &blocks[len(blocks)-1]
				if *id += strings.TrimSpace(string(t)); len(*id) > maxBlockIDBytes {
					return nil, errors.New("a block's id is too long")
				}
			}
		}
	}
}
