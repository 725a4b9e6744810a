package origin

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"hash"
	"strconv"
	"sync"

	"rackcache/pagecache"
)

// signers keeps HMACs that have their key, because setting one up takes several times as
// long as a signature does.
type signers struct{ idle sync.Pool }

type signer struct {
	purpose string
	mac     hash.Hash
	scratch []byte
}

// sign covers the fields, each quoted, with a space between them.
func (s *signers) sign(store *pagecache.Store, purpose string, fields ...string) string {
	idle, _ := s.idle.Get().(*signer)
	if idle == nil || idle.purpose != purpose {
		idle = &signer{purpose: purpose, mac: hmac.New(sha256.New, store.Secret(purpose))}
	}
	defer s.idle.Put(idle)
	text := idle.scratch[:0]
	for _, field := range fields {
		text = append(strconv.AppendQuote(text, field), ' ')
	}
	idle.mac.Reset()
	idle.mac.Write(text[:len(text)-1])
	idle.scratch = idle.mac.Sum(text[:0])
	return hex.EncodeToString(idle.scratch)
}
