package main

import (
	"encoding"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path"
	"reflect"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/alecthomas/kong"

	"rackcache/cmd/rackcache/internal/flagtype"
	"rackcache/pagecache"
	"rackcache/pagecache/volume"
)

type (
	byteSize   = flagtype.Size
	webAddress = flagtype.WebAddress
)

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

// A filePath is refused if it relies on a shell. The service has none, and its home is not
// the operator's, so expanding it here would only hide the mistake from a check.
type filePath string

func (p *filePath) UnmarshalText(text []byte) error {
	first, _, _ := strings.Cut(string(text), "/")
	if _, err := os.Lstat(first); err != nil && (strings.HasPrefix(first, "~") || strings.HasPrefix(first, "$")) {
		return fmt.Errorf("only a shell expands the %s of %q; write the full path", first, text)
	}
	*p = filePath(text)
	return nil
}

// A wordList is a setting that repeats, and whose values hold neither commas nor spaces,
// so that either separates them. An empty one is not the same as nil, which is unset.
type wordList[T any] []T

// Decode implements kong.MapperValue.
func (l *wordList[T]) Decode(ctx *kong.DecodeContext) error {
	var text string
	if err := ctx.Scan.PopValueInto("value", &text); err != nil {
		return err
	}
	*l = append(wordList[T]{}, *l...)
	for _, word := range strings.FieldsFunc(text, func(c rune) bool { return c == ',' || unicode.IsSpace(c) }) {
		item := new(T)
		if err := any(item).(encoding.TextUnmarshaler).UnmarshalText([]byte(word)); err != nil {
			return err
		}
		*l = append(*l, *item)
	}
	return nil
}

// A pattern is a name that may have the wildcards of path.Match.
type pattern string

func (p *pattern) UnmarshalText(text []byte) error {
	if _, err := path.Match(string(text), ""); err != nil {
		return fmt.Errorf("%q is neither a name nor a pattern such as media-*", text)
	}
	*p = pattern(text)
	return nil
}

func texts(patterns []pattern) (all []string) {
	for _, p := range patterns {
		all = append(all, string(p))
	}
	return all
}

// withoutURL takes from an error of net/http the URL, which may hold a token.
func withoutURL(err error) error {
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return failure.Err
	}
	return err
}
