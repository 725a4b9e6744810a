package bazel

import (
	"encoding/hex"
	"strings"
	"testing"
)

func TestAHashIsLowercaseHexInEveryPlace(t *testing.T) {
	for _, a := range algorithms {
		for place := range 2 * a.hashBytes {
			for value := range 256 {
				text := []byte(strings.Repeat("09af5c7e", a.hashBytes/4))
				text[place] = byte(value)
				d, err := ParseHash(a.function, text)
				if sound := strings.IndexByte("0123456789abcdef", byte(value)) >= 0; sound != (err == nil) {
					t.Fatalf("%q gives the error %v", text, err)
				}
				if err == nil && hex.EncodeToString(d.hash()) != string(text) {
					t.Fatalf("%q is read as %x", text, d.hash())
				}
			}
		}
	}
}
