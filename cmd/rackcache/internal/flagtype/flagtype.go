// Package flagtype owns the types of flags that the server and the helper for Go both
// take. It builds on every system.
package flagtype

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"net/url"

	"github.com/dustin/go-humanize"
)

// A Size is typed like 512MiB, 2GB or 1.5GiB. Zero means that it is unset.
type Size int64

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error {
	size, err := humanize.ParseBytes(string(text))
	// The library takes a comma for a separator of thousands: 1,5GiB would be 15.
	if err != nil || size == 0 || size > math.MaxInt64 || bytes.ContainsRune(text, ',') {
		return fmt.Errorf("%q is not a size above zero, such as 512MiB, 2GB or 1.5GiB", text)
	}
	*s = Size(size)
	return nil
}

// String is rounded only where that reads back as the same size.
func (s Size) String() string {
	text := s.Rounded()
	if size, _ := humanize.ParseBytes(text); size != uint64(s) {
		return fmt.Sprint(int64(s))
	}
	return text
}

// Rounded is for people to read.
func (s Size) Rounded() string { return humanize.IBytes(uint64(s)) }

// A WebAddress is a URL that may hold a login, which it never shows. The zero value is unset.
type WebAddress struct{ Parsed *url.URL }

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *WebAddress) UnmarshalText(text []byte) (err error) {
	if a.Parsed, err = url.Parse(string(text)); err != nil || a.Parsed.Scheme != "http" && a.Parsed.Scheme != "https" || a.Parsed.Host == "" {
		return errors.New("a URL starts with http:// or https://, and a host, as in http://box:8080")
	}
	return nil
}

func (a WebAddress) String() string {
	if a.Parsed == nil {
		return ""
	}
	shown := *a.Parsed
	if shown.User != nil {
		shown.User = url.User("hidden")
	}
	if shown.RawQuery != "" {
		shown.RawQuery = "hidden"
	}
	return shown.String()
}
