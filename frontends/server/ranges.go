package server

import (
	"bytes"
	"math"
	"strconv"
)

type rangeKind int

const (
	wholeObject rangeKind = iota // no range, several, or none that we understand
	onePart
	unsatisfiable
)

func parseRange(header []byte, size int64) (offset, length int64, kind rangeKind) {
	spec, isBytes := bytes.CutPrefix(header, []byte("bytes="))
	firstText, lastText, hasDash := bytes.Cut(spec, []byte("-"))
	if !isBytes || !hasDash {
		return 0, 0, wholeObject
	}
	first, hasFirst := parseOffset(firstText)
	last, hasLast := parseOffset(lastText)
	switch {
	case len(firstText) == 0 && hasLast:
		first, last = max(size-last, 0), size-1
	case hasFirst && len(lastText) == 0:
		last = size - 1
	case !hasFirst || !hasLast || last < first:
		return 0, 0, wholeObject
	}
	if first >= size {
		return 0, 0, unsatisfiable
	}
	return first, min(last, size-1) - first + 1, onePart
}

// parseOffset takes a number too large for any object as the largest there is.
func parseOffset(text []byte) (int64, bool) {
	if len(text) == 0 || len(bytes.TrimLeft(text, "0123456789")) > 0 {
		return 0, false
	}
	n, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		return math.MaxInt64, true
	}
	return n, true
}
