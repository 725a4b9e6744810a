package actions

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/golang-jwt/jwt/v5"

	"rackcache/frontends/auth/textfile"
)

const (
	// Keys are read again once they are keysLife old, and for a token with an unknown
	// key; but clients cannot have that done more often than each rereadPause.
	keysLife     = time.Hour
	rereadPause  = 5 * time.Second
	keysTimeout  = 10 * time.Second
	maxKeysBytes = 1 << 20
)

var errNoKeys = errors.New("the keys that sign jobs' tokens cannot be read yet")

// A keySet is a JWKS. While its source fails, the keys that it has stay in use.
type keySet struct {
	source  string
	logger  *slog.Logger
	current atomic.Pointer[loadedKeys]

	rereading sync.Mutex // guards tried
	tried     time.Time
}

type loadedKeys struct {
	jose.JSONWebKeySet
	at time.Time
}

func newKeySet(source string, logger *slog.Logger) (*keySet, error) {
	s := &keySet{source: source, logger: logger}
	if s.isURL() {
		return s, nil
	}
	return s, s.load(context.Background())
}

func (s *keySet) isURL() bool {
	return strings.HasPrefix(s.source, "https://") || strings.HasPrefix(s.source, "http://")
}

func (s *keySet) find(ctx context.Context, id string) (found jwt.VerificationKeySet, err error) {
	shared := context.WithoutCancel(ctx) // Other requests wait for the same read.
	keys := s.current.Load()
	if keys == nil || id != "" && len(keys.Key(id)) == 0 {
		waiting, done := context.WithCancel(ctx)
		go func() {
			defer done()
			s.rereading.Lock()
			s.rereadAndUnlock(shared)
		}()
		<-waiting.Done()
	} else if time.Since(keys.at) > keysLife && s.rereading.TryLock() {
		go s.rereadAndUnlock(shared)
	}
	if keys = s.current.Load(); keys == nil {
		return found, errNoKeys
	}
	for _, key := range keys.Keys {
		if id == "" || key.KeyID == id {
			found.Keys = append(found.Keys, key.Public().Key)
		}
	}
	return found, nil
}

func (s *keySet) rereadAndUnlock(ctx context.Context) {
	defer s.rereading.Unlock()
	if time.Since(s.tried) < rereadPause {
		return
	}
	if err := s.load(ctx); err != nil {
		s.logger.Error("the keys that sign jobs' tokens cannot be read", "error", err)
	}
	s.tried = time.Now()
}

func (s *keySet) load(ctx context.Context) error {
	text, err := s.read(ctx)
	if err != nil {
		return err
	}
	keys := &loadedKeys{at: time.Now()}
	if err := json.Unmarshal([]byte(text), &keys.JSONWebKeySet); err != nil || len(keys.Keys) == 0 {
		return errors.Join(fmt.Errorf("%s is not a JWKS with a key in it", s.source), err)
	}
	s.current.Store(keys)
	return nil
}

func (s *keySet) read(ctx context.Context) (string, error) {
	if !s.isURL() {
		return textfile.Read(s.source)
	}
	ctx, cancel := context.WithTimeout(ctx, keysTimeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, s.source, nil)
	if err != nil {
		return "", err
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return "", err
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		return "", fmt.Errorf("%s answers %s", request.URL.Redacted(), reply.Status)
	}
	text, err := io.ReadAll(io.LimitReader(reply.Body, maxKeysBytes))
	return string(text), err
}
