package pagecache

import (
	"bytes"

	"rackcache/pagecache/internal/layout"
)

// A Keeper has a say in the eviction of small objects that stand for work yet to
// be done. Reclaim calls it, so it may peek but must neither write nor wait.
type Keeper interface {
	// Keeps asks for an object to stay however old it is. That is granted unless
	// such objects crowd out uploads.
	Keeps(name []byte, size int64) bool
	Evicted(name []byte)
}

type keptNamespace struct {
	Keeper
	prefix layout.Key
}

// SetKeeper puts one ordered namespace in a keeper's care. Call it before the
// first write; a store has at most one.
func (s *Store) SetKeeper(n Namespace, keeper Keeper) {
	s.keeper.Store(&keptNamespace{keeper, n.Key(nil).Append(nil)})
}

func (s *Store) isKept(key Key) bool {
	var scratch [usualKeyBytes]byte
	keeper, _ := s.keeperOf(key.encode(scratch[:]))
	return keeper != nil
}

func (s *Store) keeperOf(key layout.Key) (keeper Keeper, name []byte) {
	if kept := s.keeper.Load(); kept != nil && bytes.HasPrefix(key, kept.prefix) {
		return kept.Keeper, key[len(kept.prefix):]
	}
	return nil, nil
}
