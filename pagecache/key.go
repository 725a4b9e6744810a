package pagecache

import (
	"bytes"
	"fmt"
	"strings"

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
	name, tenant string
	ordered      bool
}

const (
	// maxTenantBytes bounds what Within takes.
	maxTenantBytes  = 63
	tenantSeparator = "@"
)

// NewNamespace returns a namespace whose keys are found only by their full name.
// It panics unless the name has 1 to 63 bytes, none of them "@".
func NewNamespace(name string) Namespace {
	if name == "" || len(name) > maxTenantBytes || strings.Contains(name, tenantSeparator) {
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

// Within returns a namespace of the same kind that shares no key with any other
// tenant's. The empty tenant is the namespace as it was made.
func (n Namespace) Within(tenant string) Namespace {
	if len(tenant) > maxTenantBytes {
		panic("pagecache: a tenant that is too long")
	}
	n.tenant = tenant
	return n
}

// Key returns the key of that name. It does not copy the name.
func (n Namespace) Key(name []byte) Key { return Key{n, name} }

// A Key names an object. The store keeps no reference to it.
type Key struct {
	Namespace Namespace
	Name      []byte
}

// encode takes a pointer, as copies of keys show in a profile of presence checks.
func (k *Key) encode(scratch []byte) layout.Key {
	n := &k.Namespace
	if n.name == "" {
		panic("pagecache: key without a namespace")
	}
	if n.tenant == "" {
		return layout.AppendKey(scratch[:0], n.ordered, k.Name, n.name)
	}
	return layout.AppendKey(scratch[:0], n.ordered, k.Name, n.name, tenantSeparator, n.tenant)
}

// Append appends the key as it is stored, for one object to refer to another.
func (k Key) Append(dst []byte) []byte { return append(dst, k.encode(nil)...) }

// ParseKey reads what Append wrote. The key's name points into it.
func ParseKey(stored []byte) (key Key, ok bool) {
	namespace, name, ok := layout.Key(stored).Split()
	base, tenant, hasTenant := bytes.Cut(namespace, []byte(tenantSeparator))
	if !ok || len(base) == 0 || hasTenant && len(tenant) == 0 {
		return Key{}, false
	}
	return Key{Namespace{string(base), string(tenant), layout.Key(stored).Ordered()}, name}, true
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
