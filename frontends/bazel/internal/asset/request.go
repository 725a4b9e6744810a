package asset

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"

	assetpb "github.com/bazelbuild/remote-apis/build/bazel/remote/asset/v1"
	"golang.org/x/net/http/httpguts"

	"rackcache/frontends/bazel"
	"rackcache/frontends/bazel/internal/mirror"
	"rackcache/frontends/internal/budget"
)

const (
	// MaxRequestBytes bound what a download keeps in memory. Signed URLs and tokens take a few KiB each.
	MaxRequestBytes = 256 << 10
	maxURLs         = 64
	maxHeaders      = 512
)

// A Request is what a FetchBlob asks for. It does not change.
type Request struct {
	Asset bazel.Asset
	// URLs are the mirrors, in order.
	URLs []string

	canonicalID string
	// header is for every URL, and headerByURL wins over it.
	header      http.Header
	headerByURL []http.Header
	headers     int
	// heldBytes is about what all this takes.
	heldBytes int64
}

func invalid(format string, values ...any) error {
	return fmt.Errorf("%w request: %s", bazel.ErrInvalid, fmt.Sprintf(format, values...))
}

// NewRequest checks a message. Its errors are bazel.ErrInvalid, and repeat no header's value.
func NewRequest(message *assetpb.FetchBlobRequest) (r *Request, err error) {
	if len(message.GetUris()) > maxURLs {
		return nil, invalid("it has %d URLs; the limit is %d", len(message.GetUris()), maxURLs)
	}
	r = &Request{URLs: message.GetUris(), header: http.Header{}, headerByURL: make([]http.Header, len(message.GetUris()))}
	for i, url := range r.URLs {
		r.headerByURL[i] = http.Header{}
		r.hold(url)
	}
	integrity := ""
	for _, qualifier := range message.GetQualifiers() {
		name, value := qualifier.GetName(), qualifier.GetValue()
		switch kind, header, _ := strings.Cut(name, ":"); {
		case name == "checksum.sri" && (integrity != "" || value == ""):
			err = invalid("checksum.sri is empty, or is given twice")
		case name == "checksum.sri":
			integrity = value
		case name == "bazel.canonical_id":
			r.canonicalID = value
			r.hold(value)
		case name == "bazel.auth_headers":
			err = r.addAuthHeaders(value)
		case kind == "http_header":
			err = r.addHeader(r.header, header, value)
		case kind == "http_header_url":
			err = r.addURLHeader(header, value)
		default:
			err = invalid("the qualifier %.100q is not supported", name)
		}
		if err != nil {
			return nil, err
		}
	}
	if r.Asset, err = bazel.NewAsset(message.GetDigestFunction(), integrity); err != nil {
		return nil, err
	}
	if len(r.URLs) == 0 && !r.Asset.HasChecksum() {
		return nil, invalid("it has neither a URL nor a checksum")
	}
	return r, nil
}

func (r *Request) hold(text string) { r.heldBytes += int64(len(text)) + budget.StructBytes }

// HeldBytes returns about how much memory the request takes.
func (r *Request) HeldBytes() int64 { return r.heldBytes }

func (r *Request) addHeader(to http.Header, name, value string) error {
	if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
		return invalid("a header's name or value has a character that HTTP does not allow")
	}
	if r.headers++; r.headers > maxHeaders {
		return invalid("it has more than %d headers", maxHeaders)
	}
	to.Add(name, value)
	r.hold(name + value)
	return nil
}

func (r *Request) addURLHeader(indexAndName, value string) error {
	index, name, _ := strings.Cut(indexAndName, ":")
	i, err := strconv.Atoi(index)
	if err != nil || i < 0 || i >= len(r.URLs) {
		return invalid("http_header_url:%.20q names none of the %d URLs", index, len(r.URLs))
	}
	return r.addHeader(r.headerByURL[i], name, value)
}

// headerValues are one string in some releases of Bazel, and a list in others.
type headerValues []string

func (v *headerValues) UnmarshalJSON(text []byte) error {
	if *v = make(headerValues, 1); json.Unmarshal(text, &(*v)[0]) == nil {
		return nil
	}
	return json.Unmarshal(text, (*[]string)(v))
}

// addAuthHeaders reads the headers of older releases, by URL. Some of those send the
// credentials of URLs that are not in the request, which are dropped.
func (r *Request) addAuthHeaders(text string) error {
	var byURL map[string]map[string]headerValues
	if json.Unmarshal([]byte(text), &byURL) != nil {
		return invalid("bazel.auth_headers is not a JSON object of URLs and their headers")
	}
	for i, url := range r.URLs {
		for _, name := range slices.Sorted(maps.Keys(byURL[url])) {
			for _, value := range byURL[url][name] {
				if err := r.addHeader(r.headerByURL[i], name, value); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

func (r *Request) headerFor(url int) http.Header {
	header := maps.Clone(r.header)
	maps.Copy(header, r.headerByURL[url])
	return header
}

// String names the request in a message.
func (r *Request) String() string {
	if len(r.URLs) == 0 {
		return r.Asset.String()
	}
	return mirror.Redact(r.URLs[0])
}

// A flightKey is equal for requests that may share a download: those of one tenant that
// would send the same to the same mirrors. Nobody then gains or fails by another's credentials.
type flightKey [sha256.Size]byte

func (r *Request) keyIn(tenant string) flightKey {
	h := sha256.New()
	fmt.Fprintf(h, "%q %d %q %q %q %q", tenant, r.Asset.Function(), r.Asset, r.URLs, r.header, r.headerByURL) // Maps are printed in order.
	if !r.Asset.HasChecksum() {
		fmt.Fprintf(h, "%q", r.canonicalID)
	}
	return flightKey(h.Sum(nil))
}
