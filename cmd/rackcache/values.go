package main

import (
	"bytes"
	"fmt"
	"math"
	"time"

	"github.com/dustin/go-humanize"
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

func (s byteSize) String() string { return humanize.IBytes(uint64(s)) }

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
