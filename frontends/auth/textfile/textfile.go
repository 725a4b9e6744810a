// Package textfile owns reading and rewriting a file that an operator may have
// saved with any editor.
package textfile

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxBytes = 16 << 20

// Read returns a file as UTF-8 with plain line feeds. It takes UTF-8 and UTF-16,
// with or without a byte-order mark, and any kind of line ending.
func Read(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, maxBytes+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxBytes {
		return "", fmt.Errorf("%s is larger than %d MiB, and so no file of settings", path, maxBytes>>20)
	}

	var unmarked transform.Transformer = transform.Nop
	switch bytes.IndexByte(raw[:min(len(raw), 2)], 0) { // Such files start in ASCII.
	case 0:
		unmarked = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM).NewDecoder()
	case 1:
		unmarked = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM).NewDecoder()
	}
	text, _, err := transform.String(unicode.BOMOverride(unmarked), string(raw))
	if err != nil {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	for i, line := range strings.Split(text, "\n") {
		if !utf8.ValidString(line) || strings.Contains(line, "\x00") {
			return "", fmt.Errorf("%s:%d: this is not text in UTF-8 or UTF-16; save the file as UTF-8", path, i+1)
		}
	}
	return text, nil
}
