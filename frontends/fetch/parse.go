package fetch

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"rackcache/frontends/server"
	"rackcache/origin"
)

const (
	maxKindBytes   = 64
	maxBucketBytes = 64
	maxObjectBytes = 1024
)

// A refusal is the answer to a request that is malformed.
type refusal struct {
	status  int
	message string
}

func badRequest(message string) *refusal { return &refusal{http.StatusBadRequest, message} }
func badRange(message string) *refusal {
	return &refusal{http.StatusRequestedRangeNotSatisfiable, message}
}

// parse checks in Cachey's order, so that the same fault wins.
func (t *transfer) parse(r *server.Request) (refused *refusal) {
	o := &t.object
	kind, object, refused := parsePath(r.Path[len(prefix):])
	if refused != nil {
		return refused
	}
	*o = r.Store.Paged(kind, object)
	if t.first, t.last, refused = parseRange(r.Header("Range")); refused != nil {
		return refused
	}
	if o.Buckets, refused = parseBuckets(r.HTTP.Request.Header.PeekAll("C0-Bucket"), o.Kind); refused != nil {
		return refused
	}
	o.Tuning, refused = parseConfig(r.Header("C0-Config"))
	return refused
}

func parsePath(path []byte) (kind, object string, refused *refusal) {
	rawKind, rawObject, _ := bytes.Cut(path, []byte("/"))
	kind, object = unescape(rawKind), unescape(rawObject)
	switch {
	case kind == "" || object == "":
		refused = &refusal{http.StatusNotFound, "the path must be /fetch/{kind}/{object}"}
	case !utf8.ValidString(kind) || !utf8.ValidString(object):
		refused = badRequest("Invalid URL: it is not UTF-8")
	case len(kind) > maxKindBytes || strings.ContainsFunc(kind, unicode.IsControl):
		refused = badRequest(fmt.Sprintf("Invalid URL: a kind has at most %d bytes, and no control character", maxKindBytes))
	case len(object) > maxObjectBytes:
		refused = badRequest(fmt.Sprintf("Invalid URL: an object key has at most %d bytes", maxObjectBytes))
	}
	return kind, object, refused
}

// unescape leaves a broken escape as it was typed, which package url refuses.
func unescape(raw []byte) string {
	if bytes.IndexByte(raw, '%') < 0 {
		return string(raw)
	}
	text := make([]byte, 0, len(raw))
	for i := 0; i < len(raw); i++ {
		text = append(text, raw[i])
		if raw[i] == '%' && i+2 < len(raw) {
			if _, err := hex.Decode(text[len(text)-1:], raw[i+1:i+3]); err == nil {
				i += 2
			}
		}
	}
	return string(text)
}

func isASCII(text []byte) bool {
	return !slices.ContainsFunc(text, func(c byte) bool { return c > '~' || c < ' ' && c != '\t' })
}

// parseRange is stricter than HTTP: it takes one range, with both ends.
func parseRange(header []byte) (first, last int64, refused *refusal) {
	switch {
	case header == nil:
		return 0, 0, badRequest("Range header is required")
	case !isASCII(header):
		return 0, 0, badRequest("Invalid Range header encoding")
	}
	list, sound := bytes.CutPrefix(header, []byte("bytes="))
	var from, to uint64
	count, closed := 0, false
	for part := range bytes.SplitSeq(list, []byte(",")) {
		if count++; count > 1 {
			part = bytes.TrimLeft(part, " ")
		}
		fromText, toText, hasDash := bytes.Cut(part, []byte("-"))
		var hasFrom, hasTo bool
		from, hasFrom = parseNumber(fromText)
		to, hasTo = parseNumber(toText)
		closed = hasFrom && hasTo
		sound = sound && hasDash && (closed || hasFrom && len(toText) == 0 || len(fromText) == 0 && hasTo && to > 0)
	}
	switch {
	case !sound:
		return 0, 0, badRange("Invalid range format")
	case count > 1:
		return 0, 0, badRange("Multiple ranges are not supported")
	case !closed || from > to || to >= origin.MaxPages*origin.PageBytes:
		return 0, 0, badRange("Unsupported range")
	}
	return int64(from), int64(to), nil
}

func parseNumber(text []byte) (n uint64, ok bool) {
	n, err := strconv.ParseUint(string(text), 10, 64)
	return n, err == nil && (text[0] != '0' || len(text) == 1)
}

func parseBuckets(headers [][]byte, kind string) (buckets []string, refused *refusal) {
	for _, header := range headers {
		if !slices.Contains(buckets, string(header)) {
			buckets = append(buckets, string(header))
		}
	}
	if buckets == nil {
		buckets = []string{kind}
	}
	for _, name := range buckets {
		if len(name) > maxBucketBytes || !origin.IsBucketName(name) {
			return nil, badRequest(fmt.Sprintf(
				"Invalid C0-Bucket %.80q: a bucket's name is 1 to %d letters, digits, dots, dashes and underscores", name, maxBucketBytes))
		}
	}
	return buckets, nil
}

func parseConfig(header []byte) (tuning origin.Tuning, refused *refusal) {
	if !isASCII(header) {
		return tuning, badRequest("Invalid C0-Config header encoding")
	}
	for token := range bytes.FieldsSeq(header) {
		key, value, found := strings.Cut(string(token), "=")
		if !found {
			return tuning, badRequest(fmt.Sprintf("Invalid C0-Config: %.80q is not key=value", token))
		}
		if !tune(&tuning, key, value) {
			return tuning, badRequest(fmt.Sprintf("Invalid C0-Config: %.80q is no value for %s", value, key))
		}
	}
	return tuning, nil
}

// tune ignores a key that it does not know.
func tune(t *origin.Tuning, key, value string) (sound bool) {
	const longestMilliseconds = 24 * 60 * 60 * 1000
	number, err := strconv.ParseUint(strings.TrimPrefix(value, "+"), 10, 64)
	period := time.Duration(min(number, longestMilliseconds)) * time.Millisecond
	switch key {
	case "ct":
		t.Connect = period
	case "rt":
		t.FirstByte = period
	case "oat":
		t.Attempt = period
	case "ot":
		t.Operation = period
	case "ib":
		t.Backoff = &period
	case "mb":
		t.MaxBackoff = &period
	case "ma":
		t.Attempts = int(min(number, math.MaxInt32))
		return err == nil && number <= math.MaxUint32
	case "fps":
		t.PathStyle = new(value == "true")
		return value == "true" || value == "false"
	default:
		return true
	}
	return err == nil
}
