package layout

import (
	"bytes"
	"hash/crc32"
	"time"
)

// An Owner says who stored a record. It is encoded as:
//
//	0     4         12
//	+-----+---------+--------+---+--------+---+------+---+------+
//	| tag | written | writer | 0 | tenant | 0 | tool | 0 | note |
//	+-----+---------+--------+---+--------+---+------+---+------+
//
// Written is in Unix nanoseconds, and is there only if the tag says so. The summary repeats
// the tag, so a start adds up what each owner holds without reading a record.
type Owner struct {
	// Writer is a login, a job or a certificate, and is empty for an anonymous client.
	Writer, Tenant, Tool string
	// Note says more of the writer. Owners that differ only here count as one.
	Note string
	// Written is set on a copy of what a client stored elsewhere, and says when it did.
	Written time.Time
	// Verified says that the key fixes the content, so that no writer could have forged it.
	Verified bool
}

// An OwnerTag stands for an owner. Its high half is a hash of the writer alone, so a search for
// one writer's records passes over none. The rest is a hash of all three names, and flags.
type OwnerTag uint32

const (
	// OwnerTagBytes is the length of a tag.
	OwnerTagBytes = 4
	// MaxOwnerNameBytes of each of an owner's texts are kept.
	MaxOwnerNameBytes = 200

	// tagPresent keeps a tag from being zero, which stands for a record without an owner.
	tagPresent, tagVerified, tagCopy, tagFlags OwnerTag = 1, 2, 4, 7
)

// Verified reports Owner.Verified.
func (t OwnerTag) Verified() bool { return t&tagVerified != 0 }

// MayBe is true for all of a writer's tags, and for one in 65,536 of the others.
func (t OwnerTag) MayBe(writer string) bool {
	return t != 0 && t>>16 == hashOwner(appendName(nil, writer))>>16
}

// Account returns the part of the tag that the totals are kept by.
func (t OwnerTag) Account() OwnerTag { return t &^ tagCopy }

func hashOwner(text []byte) OwnerTag { return OwnerTag(crc32.Checksum(text, castagnoli)) }

func appendName(dst []byte, name string) []byte {
	start := len(dst)
	dst = append(dst, name[:min(len(name), MaxOwnerNameBytes)]...)
	for i := start; i < len(dst); i++ {
		dst[i] = max(dst[i], ' ') // A zero would end the name.
	}
	return append(dst, 0)
}

// SameWriter reports whether a name, once stored, is that of this owner's writer.
func (o *Owner) SameWriter(name string) bool {
	return bytes.Equal(appendName(nil, o.Writer), appendName(nil, name))
}

// EncodeOwner returns what Record.Owner holds, in the scratch space if it fits.
func EncodeOwner(scratch []byte, o *Owner) []byte {
	raw, flags := le.AppendUint32(scratch[:0], 0), tagPresent
	if o.Verified {
		flags |= tagVerified
	}
	if !o.Written.IsZero() {
		raw, flags = le.AppendUint64(raw, uint64(o.Written.UnixNano())), flags|tagCopy
	}
	names := len(raw)
	raw = appendName(raw, o.Writer)
	writer := hashOwner(raw[names:])
	raw = appendName(appendName(raw, o.Tenant), o.Tool)
	le.PutUint32(raw, uint32(writer&^0xffff|hashOwner(raw[names:])&0xffff&^tagFlags|flags))
	raw = appendName(raw, o.Note)
	return raw[:len(raw)-1]
}

func tagOfOwner(raw []byte) OwnerTag {
	if len(raw) < OwnerTagBytes {
		return 0
	}
	return OwnerTag(le.Uint32(raw))
}

// DecodeOwner reads Record.Owner. It is false for a record that has none.
func DecodeOwner(raw []byte) (o Owner, present bool) {
	tag := tagOfOwner(raw)
	if tag == 0 {
		return Owner{}, false
	}
	if raw, o.Verified = raw[OwnerTagBytes:], tag.Verified(); tag&tagCopy != 0 && len(raw) >= 8 {
		raw, o.Written = raw[8:], time.Unix(0, int64(le.Uint64(raw)))
	}
	for _, name := range []*string{&o.Writer, &o.Tenant, &o.Tool, &o.Note} {
		text, rest, _ := bytes.Cut(raw, []byte{0})
		*name, raw = string(text), rest
	}
	return o, true
}
