package grpc

import (
	"fmt"
	"strconv"

	repb "github.com/bazelbuild/remote-apis/build/bazel/remote/execution/v2"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/rpc"
	"rackcache/frontends/bazel/internal/wire"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/frontends/server"
	"rackcache/pagecache"
)

const (
	// treePageBytes ends a page early; only a larger directory makes a larger one.
	treePageBytes = 1 << 20

	// Field numbers of GetTreeResponse.
	treeDirectories, treeNextToken = 1, 2
)

// A pager sends directories in pages. A token is how many came before its page.
type pager struct {
	call
	skip, pageSize int
	visited        int
	page           rpc.Message
	onPage         int
	room           int // reserved for the page
}

func (c call) getTree() error {
	r := &repb.GetTreeRequest{}
	if err := c.Receive(func(message []byte) error { return c.decode(message, r) }); err != nil {
		return err
	}
	root, err := parseDigest(r.GetDigestFunction(), r.GetRootDigest())
	if err != nil {
		return err
	}
	p := &pager{call: c, pageSize: int(r.GetPageSize()), page: rpc.NewMessage(0)}
	if p.pageSize < 0 {
		return fmt.Errorf("%w page size: %d is negative", bazel.ErrInvalid, p.pageSize)
	}
	if token := r.GetPageToken(); token != "" {
		if p.skip, err = strconv.Atoi(token); err != nil || p.skip < 0 {
			return fmt.Errorf("%w page token: %.40q is not from this server", bazel.ErrInvalid, token)
		}
	}
	if err := c.cache.WalkTree(c.Context(), root, p.add); err != nil {
		return failure.OfRead(err)
	}
	return c.Send(p.page)
}

func (p *pager) add(directory *pagecache.Object) (err error) {
	if p.visited++; p.visited <= p.skip {
		return p.Context().Err()
	}
	if directory.Size() > server.MaxMessageBytes {
		return fmt.Errorf("%w: a directory of %d bytes does not fit a message", pagecache.ErrTooLarge, directory.Size())
	}
	size := int(directory.Size())
	if p.onPage > 0 && (p.onPage == p.pageSize || len(*p.page)+size > treePageBytes) {
		*p.page = wire.AppendBytes(*p.page, treeNextToken, strconv.Itoa(p.visited-1))
		if err := p.Send(p.page); err != nil {
			return err
		}
		p.page, p.onPage, p.room = rpc.NewMessage(0), 0, 0
	}
	if err := p.makeRoom(len(*p.page) + size); err != nil {
		return err
	}
	p.onPage++
	*p.page, err = directory.AppendTo(wire.AppendLength(*p.page, treeDirectories, size))
	return err
}

// makeRoom reserves twice what is needed, as append does.
func (p *pager) makeRoom(bytes int) error {
	if bytes <= max(p.room, budget.SmallBytes) {
		return nil
	}
	more := min(2*bytes, bytes+treePageBytes) - p.room
	p.room += more
	return p.Reserve(int64(more))
}

func parseDigest(function bazel.Function, d *repb.Digest) (bazel.Digest, error) {
	if d == nil {
		return bazel.Digest{}, errNoDigest
	}
	function, err := functionOf(int64(function))
	if err != nil {
		return bazel.Digest{}, err
	}
	return bazel.ParseDigest(function, d.GetHash(), d.GetSizeBytes())
}
