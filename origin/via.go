package origin

import (
	"crypto/rand"
	"encoding/hex"
	"slices"
	"strings"

	"rackcache/origin/internal/bucket"
)

// ViaHeader is the request header in which boxes that read through each other name themselves.
const ViaHeader = bucket.ViaHeader

const (
	// A box's name in the ViaHeader is viaNameBytes random bytes in hex.
	viaNameBytes = 8
	maxViaBoxes  = 8
)

func newViaName() string {
	var name [viaNameBytes]byte
	_, _ = rand.Read(name[:]) // It never fails.
	return hex.EncodeToString(name[:])
}

// Via returns the same store for a request with that ViaHeader. It reports false if the
// request has come through this box before, or through too many. Such a request must be a
// miss, or boxes that name each other would pass it around for ever.
func (s BoundStore) Via(header string) (store BoundStore, ok bool) {
	boxes := strings.Split(header, ",")
	if len(boxes) >= maxViaBoxes || slices.Contains(boxes, s.viaName) {
		return s, false
	}
	s.via = ""
	for _, box := range boxes {
		if len(box) == 2*viaNameBytes && isHex(box) {
			s.via += box + ","
		}
	}
	return s, true
}

// route is the ViaHeader of the requests that are sent for this store's caller.
func (s *BoundStore) route() string { return s.via + s.viaName }

func isHex(text string) bool { return text != "" && strings.Trim(text, "0123456789abcdef") == "" }
