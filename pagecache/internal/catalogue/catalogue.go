// Package catalogue owns the keys that are searched by prefix. It finds the
// newest under a prefix in logarithmic time, however many keys share it.
package catalogue

import (
	"container/heap"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"

	"rackcache/pagecache/internal/layout"
)

const nodeBytes = 64

// An Item is a key and when its value was stored.
type Item struct {
	Key   string
	Stamp layout.Stamp
}

// A Catalogue is a treap ordered by key, in which each node knows the newest
// stamp below it. It is safe for concurrent use. Its zero value is empty.
type Catalogue struct {
	mu    sync.RWMutex
	root  *node
	bytes atomic.Int64
}

type node struct {
	Item
	newest      layout.Stamp
	count       int // of this node and those below it
	priority    uint64
	left, right *node
}

// Bytes returns about how much memory the catalogue takes.
func (c *Catalogue) Bytes() int64 { return c.bytes.Load() }

// Put adds a key or changes its stamp.
func (c *Catalogue) Put(key string, stamp layout.Stamp) {
	c.replace(key, &node{Item: Item{key, stamp}, newest: stamp, count: 1, priority: rand.Uint64()})
}

// Remove removes a key, and reports whether it was there.
func (c *Catalogue) Remove(key string) bool { return c.replace(key, nil) }

// RemoveAll removes every key for which the condition holds.
func (c *Catalogue) RemoveAll(condition func(key string) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var filter func(*node) *node
	filter = func(n *node) *node {
		if n == nil {
			return nil
		}
		if n.left, n.right = filter(n.left), filter(n.right); !condition(n.Key) {
			return n.refreshed()
		}
		c.bytes.Add(-int64(nodeBytes + len(n.Key)))
		return join(n.left, n.right)
	}
	c.root = filter(c.root)
}

// KeyBytes returns how much memory a key takes.
func KeyBytes(key []byte) int64 { return int64(nodeBytes + len(key)) }

func (c *Catalogue) replace(key string, with *node) (found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	before, old, after := split(c.root, key)
	c.root = join(join(before, with), after)
	if old != nil {
		c.bytes.Add(-int64(nodeBytes + len(key)))
	}
	if with != nil {
		c.bytes.Add(int64(nodeBytes + len(key)))
	}
	return old != nil
}

func (n *node) refreshed() *node {
	n.newest, n.count = n.Stamp, 1
	for _, child := range [...]*node{n.left, n.right} {
		if child != nil {
			n.newest, n.count = max(n.newest, child.newest), n.count+child.count
		}
	}
	return n
}

// Count returns how many keys have the prefix.
func (c *Catalogue) Count(prefix string) int {
	c.mu.RLock()
	defer c.mu.RUnlock()
	upTo := c.root.rank(func(key string) bool { return key < prefix || strings.HasPrefix(key, prefix) })
	return upTo - c.root.rank(func(key string) bool { return key < prefix })
}

// rank counts the keys that are early. Those must all come before the others.
func (n *node) rank(early func(key string) bool) (count int) {
	for n != nil {
		if !early(n.Key) {
			n = n.left
			continue
		}
		if count += n.count; n.right != nil {
			count -= n.right.count
		}
		n = n.right
	}
	return count
}

// After returns, in the order of their keys, up to limit items that come after a key.
func (c *Catalogue) After(key string, limit int) (items []Item) {
	c.mu.RLock()
	defer c.mu.RUnlock()
	var visit func(*node)
	visit = func(n *node) {
		if n == nil || len(items) == limit {
			return
		}
		if n.Key > key {
			if visit(n.left); len(items) < limit {
				items = append(items, n.Item)
			}
		}
		visit(n.right)
	}
	visit(c.root)
	return items
}

func split(n *node, key string) (before, match, after *node) {
	switch {
	case n == nil:
		return nil, nil, nil
	case n.Key < key:
		n.right, match, after = split(n.right, key)
		return n.refreshed(), match, after
	case n.Key > key:
		before, match, n.left = split(n.left, key)
		return before, match, n.refreshed()
	}
	return n.left, n, n.right
}

func join(before, after *node) *node {
	switch {
	case before == nil:
		return after
	case after == nil:
		return before
	case before.priority > after.priority:
		before.right = join(before.right, after)
		return before.refreshed()
	}
	after.left = join(before, after.left)
	return after.refreshed()
}

// Newest returns up to limit items whose keys have the prefix, newest first.
func (c *Catalogue) Newest(prefix string, limit int) []Item {
	c.mu.RLock()
	defer c.mu.RUnlock()
	var items []Item
	frontier := make(candidates, 0, 64)
	frontier.addTree(c.root)
	for len(frontier) > 0 && len(items) < limit {
		next := frontier.take()
		switch n := next.node; {
		case next.alone:
			items = append(items, n.Item)
		case strings.HasPrefix(n.Key, prefix):
			frontier.add(candidate{n.Stamp, n, true})
			frontier.addTree(n.left)
			frontier.addTree(n.right)
		case n.Key < prefix:
			frontier.addTree(n.right)
		default:
			frontier.addTree(n.left)
		}
	}
	return items
}

// A candidate is a node alone, or a subtree ranked by the newest that it may hold.
type candidate struct {
	stamp layout.Stamp
	node  *node
	alone bool
}

// candidates is a heap, newest on top. Elements go in and out through add and
// take, because passing them as interfaces would allocate for each.
type candidates []candidate

func (h *candidates) addTree(n *node) {
	if n != nil {
		h.add(candidate{n.newest, n, false})
	}
}

func (h *candidates) add(c candidate) {
	*h = append(*h, c)
	heap.Fix(h, len(*h)-1)
}

func (h *candidates) take() candidate {
	top := (*h)[0]
	heap.Pop(h)
	return top
}

func (h *candidates) Len() int           { return len(*h) }
func (h *candidates) Less(i, j int) bool { return (*h)[i].stamp > (*h)[j].stamp }
func (h *candidates) Swap(i, j int)      { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *candidates) Push(x any)         { *h = append(*h, x.(candidate)) }
func (h *candidates) Pop() any           { *h = (*h)[:len(*h)-1]; return nil }
