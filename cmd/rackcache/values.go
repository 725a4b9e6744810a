package main

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"net"
	"net/url"
	"reflect"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

// A byteSize is typed like 512MiB, 2GB or 1.5GiB. Zero means that it is unset.
type byteSize int64

func (s *byteSize) UnmarshalText(text []byte) error {
	size, err := humanize.ParseBytes(string(text))
	// The library takes a comma for a separator of thousands: 1,5GiB would be 15.
	if err != nil || size == 0 || size > math.MaxInt64 || bytes.ContainsRune(text, ',') {
		return fmt.Errorf("%q is not a size above zero, such as 512MiB, 2GB or 1.5GiB", text)
	}
	*s = byteSize(size)
	return nil
}

// String is rounded only where that reads back as the same size.
func (s byteSize) String() string {
	text := s.rounded()
	if size, _ := humanize.ParseBytes(text); size != uint64(s) {
		return fmt.Sprint(int64(s))
	}
	return text
}

func (s byteSize) rounded() string { return humanize.IBytes(uint64(s)) }

// A syncInterval is typed as a duration, or as "always" for zero.
type syncInterval time.Duration

func (i *syncInterval) UnmarshalText(text []byte) error {
	if string(text) == "always" {
		*i = 0
		return nil
	}
	interval, err := time.ParseDuration(string(text))
	if err != nil || interval <= 0 {
		return fmt.Errorf(`%q is neither "always" nor a time above zero, such as 100ms`, text)
	}
	*i = syncInterval(interval)
	return nil
}

func (i syncInterval) String() string {
	if i == 0 {
		return "always"
	}
	return time.Duration(i).String()
}

type compression string

var compressions = map[compression]pagecache.Compression{"auto": pagecache.CompressWhenIdle, "always": pagecache.CompressAlways, "never": pagecache.CompressNever}

func (c *compression) UnmarshalText(text []byte) error {
	if _, known := compressions[compression(text)]; !known {
		return fmt.Errorf("it is auto, always or never, not %q", text)
	}
	*c = compression(text)
	return nil
}

// A quantile is from 0 to 1.
type quantile float64

func (q *quantile) UnmarshalText(text []byte) error {
	value, err := strconv.ParseFloat(string(text), 64)
	if inRange := value >= 0 && value <= 1; err != nil || !inRange {
		return fmt.Errorf("%q is not a number from 0 to 1", text)
	}
	*q = quantile(value)
	return nil
}

// diskPaths may hold commas, so where several share one text, as in a variable, each has a line.
type diskPaths []string

func (p diskPaths) split() diskPaths {
	return strings.FieldsFunc(strings.Join(p, "\n"), func(c rune) bool { return c == '\n' })
}

// literal writes the paths as TOML: a string for one, and otherwise a list.
func (p diskPaths) literal() string {
	if len(p) == 1 {
		return strconv.Quote(p[0])
	}
	return literal(reflect.ValueOf(p))
}

func (p diskPaths) volumes(kind volume.Kind, capacity int64) []volume.Volume {
	volumes := make([]volume.Volume, len(p))
	for i, path := range p {
		volumes[i] = volume.Volume{Path: path, Kind: kind, Capacity: capacity}
	}
	return volumes
}

type diskKind volume.Kind

func (k *diskKind) UnmarshalText(text []byte) error {
	if kind := volume.Kind(text); kind != volume.Block && kind != volume.FileSystem {
		return fmt.Errorf("it is block or fs, not %q", text)
	}
	*k = diskKind(text)
	return nil
}

// An address is one to listen on.
type address string

func (a *address) UnmarshalText(text []byte) error {
	_, port, err := net.SplitHostPort(string(text))
	if err == nil {
		_, err = strconv.ParseUint(port, 10, 16)
	}
	if err != nil {
		return fmt.Errorf("%q is not an address with a port, such as 127.0.0.1:8080, or :8080 for every network", text)
	}
	*a = address(text)
	return nil
}

// A webAddress is a URL that may hold a login, which it never shows. The zero value is unset.
type webAddress struct{ parsed *url.URL }

func (a *webAddress) UnmarshalText(text []byte) (err error) {
	if a.parsed, err = url.Parse(string(text)); err != nil || a.parsed.Scheme != "http" && a.parsed.Scheme != "https" || a.parsed.Host == "" {
		return errors.New("a URL starts with http:// or https://, and a host")
	}
	return nil
}

func (a webAddress) String() string {
	if a.parsed == nil {
		return ""
	}
	shown := *a.parsed
	if shown.User != nil {
		shown.User = url.User("hidden")
	}
	if shown.RawQuery != "" {
		shown.RawQuery = "hidden"
	}
	return shown.String()
}

// withoutURL takes from an error of net/http the URL, which may hold a token.
func withoutURL(err error) error {
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	return err
}
