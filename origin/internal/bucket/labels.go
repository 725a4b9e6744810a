package bucket

import (
	"encoding/base64"
	"strconv"
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
)

// Labels are what we keep beside an object, in its user metadata.
type Labels struct {
	Meta []byte
	// CRC32C is that of the content in hex, or empty.
	CRC32C  string
	Written Stamp
	Author  Author
}

// An Author says who first stored an object, and when by our clock. Unlike a Stamp, it stays the same
// on every copy. The time is zero if the object names none.
type Author struct {
	Writer, Tool, Note string
	Time               time.Time
}

// maxNoteBytes leave room for the other labels within the 2 KB that S3 allows.
const maxNoteBytes = 80

// A Stamp says when a client made a change, by our clock, and on which box. The zero
// value is before all others.
type Stamp struct {
	Time time.Time
	Box  string
}

// An Info describes one version of an object.
type Info struct {
	Labels
	Size int64
	ETag string
	// Modified is as the server gives it, and Stored is the same by our clock. Both are
	// zero if it gives none.
	Modified, Stored time.Time
}

const metaLabel, sumLabel, stampLabel = "rackcache-meta", "rackcache-crc32c", "rackcache-written"
const authorLabel = "rackcache-author"

func (c *clock) encode(l Labels) map[string]string {
	labels := map[string]string{stampLabel: "0"}
	if !l.Written.Time.IsZero() {
		labels[stampLabel] = strconv.FormatInt(l.Written.Time.Add(c.offset()).UnixNano(), 10) + "-" + l.Written.Box
	}
	if len(l.Meta) > 0 {
		labels[metaLabel] = base64.StdEncoding.EncodeToString(l.Meta)
	}
	if l.CRC32C != "" {
		labels[sumLabel] = l.CRC32C
	}
	if a := l.Author; !a.Time.IsZero() {
		names := a.Writer + "\x00" + a.Tool + "\x00" + a.Note[:min(len(a.Note), maxNoteBytes)]
		labels[authorLabel] = strconv.FormatInt(a.Time.Add(c.offset()).UnixNano(), 10) + "-" + base64.StdEncoding.EncodeToString([]byte(names))
	}
	return labels
}

func (c *clock) decodeAuthor(label string) Author {
	digits, encoded, _ := strings.Cut(label, "-")
	nanoseconds, timeError := strconv.ParseInt(digits, 10, 64)
	text, textError := base64.StdEncoding.DecodeString(encoded)
	names := strings.Split(string(text), "\x00")
	if timeError != nil || textError != nil || len(names) < 3 {
		return Author{}
	}
	return Author{names[0], names[1], names[2], time.Unix(0, nanoseconds).Add(-c.offset())}
}

func (c *clock) decode(labels map[string]string, size *int64, tag *string, modified *time.Time) Info {
	info := Info{Size: aws.ToInt64(size), ETag: aws.ToString(tag), Modified: aws.ToTime(modified)}
	info.Meta, _ = base64.StdEncoding.DecodeString(labels[metaLabel]) // The checksum covers it.
	info.CRC32C, info.Author = labels[sumLabel], c.decodeAuthor(labels[authorLabel])
	if modified != nil {
		info.Stored = modified.Add(-c.offset())
	}
	// A time from the future would make the key impossible to change.
	future := time.Now().Add(time.Minute)
	if info.Stored.After(future) {
		info.Stored = time.Time{}
	}
	digits, box, _ := strings.Cut(labels[stampLabel], "-")
	switch nanoseconds, err := strconv.ParseInt(digits, 10, 64); {
	case err != nil && !info.Stored.IsZero():
		// Another program wrote it. The margin is for a server whose clock is a little ahead.
		info.Written.Time = info.Stored.Add(-2 * time.Second)
	case err == nil && nanoseconds > 0:
		info.Written = Stamp{time.Unix(0, nanoseconds).Add(-c.offset()), box}
		if info.Written.Time.After(future) {
			info.Written.Time = info.Stored
		}
	}
	return info
}
