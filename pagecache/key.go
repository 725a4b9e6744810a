package pagecache

import (
	"fmt"

	"rackcache/pagecache/internal/layout"
)

const (
	// MaxNameBytes bounds the name in a key.
	MaxNameBytes = layout.MaxKeyBytes - layout.MaxNamespaceBytes - 1
	// MaxMetaBytes bounds an object's metadata.
	MaxMetaBytes = layout.MaxMetaBytes

	// usualKeyBytes is the room on the stack for an encoded key.
	usualKeyBytes = 128
)

// A Namespace keeps one frontend's keys apart from all others. It is part of
// each stored key, so a frontend must never change its own.
type Namespace struct {
	name    string
	ordered bool
}

// NewNamespace returns a namespace whose keys are found only by their full name.
// It panics unless the name has 1 to 127 bytes.
func NewNamespace(name string) Namespace {
	if name == "" || len(name) > layout.MaxNamespaceBytes {
		panic(fmt.Sprintf("pagecache: bad namespace %q", name))
	}
	return Namespace{name: name}
}

// NewOrderedNamespace returns a namespace that List can search. Its keys are
// kept in memory whole.
func NewOrderedNamespace(name string) Namespace {
	n := NewNamespace(name)
	n.ordered = true
	return n
}

// Key returns the key of that name. It does not copy the name.
func (n Namespace) Key(name []byte) Key { return Key{n, name} }

// A Key names an object. The store keeps no reference to it.
type Key struct {
	Namespace Namespace
	Name      []byte
}

func (k Key) encode(scratch []byte) layout.Key {
	if k.Namespace.name == "" {
		panic("pagecache: key without a namespace")
	}
	return layout.AppendKey(scratch[:0], k.Namespace.name, k.Namespace.ordered, k.Name)
}

func checkLimits(key Key, meta []byte) error {
	if len(key.Name) > MaxNameBytes {
		return fmt.Errorf("%w: a key of %d bytes; the limit is %d", ErrTooLarge, len(key.Name), MaxNameBytes)
	}
	if len(meta) > MaxMetaBytes {
		return fmt.Errorf("%w: %d bytes of metadata; the limit is %d", ErrTooLarge, len(meta), MaxMetaBytes)
	}
	return nil
}
