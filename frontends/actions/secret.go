package actions

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"strings"
	"sync/atomic"

	"rackcache/frontends/auth/textfile"
)

// A RunnerSecret is shared with Gitea's and Forgejo's runners, which use it to vouch
// for their jobs. Jobs never see it. It is safe for concurrent use.
type RunnerSecret struct {
	path  string
	value atomic.Pointer[string]
}

// LoadRunnerSecret reads a file that holds the secret on one line.
func LoadRunnerSecret(path string) (*RunnerSecret, error) {
	s := &RunnerSecret{path: path}
	if err := s.Reload(); err != nil {
		return nil, err
	}
	return s, nil
}

// Reload reads the file again. On an error the old secret stays.
func (s *RunnerSecret) Reload() error {
	text, err := textfile.Read(s.path)
	if err != nil {
		return fmt.Errorf("the runners' secret cannot be read: %w", err)
	}
	if text = strings.TrimSpace(text); text == "" || strings.Contains(text, "\n") {
		return fmt.Errorf("%s must hold the runners' secret on one line; make one with: openssl rand -hex 32", s.path)
	}
	s.value.Store(&text)
	return nil
}

// equals compares hashes, so that its time does not even tell the secret's length.
func (s *RunnerSecret) equals(guess []byte) bool {
	ours, theirs := sha256.Sum256([]byte(*s.value.Load())), sha256.Sum256(guess)
	return hmac.Equal(ours[:], theirs[:])
}

func (s *RunnerSecret) mac(message []byte) []byte {
	mac := hmac.New(sha256.New, []byte(*s.value.Load()))
	mac.Write(message)
	return mac.Sum(nil)
}
