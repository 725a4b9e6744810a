package failure_test

import (
	"errors"
	"fmt"
	"testing"

	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

func TestAFailureIsNeverTakenForAMiss(t *testing.T) {
	for err, want := range map[error]*failure.Class{
		pagecache.ErrNotFound:                                                    failure.Miss,
		failure.OfRead(pagecache.ErrLost):                                        failure.Miss,
		errors.Join(pagecache.ErrNotFound, pagecache.ErrUnavailable):             failure.Unavailable,
		failure.OfRead(errors.Join(pagecache.ErrLost, pagecache.ErrUnavailable)): failure.Unavailable,
		pagecache.ErrLost:                                                        failure.Unavailable,
		pagecache.ErrNoRoom:                                                      failure.Overloaded,
		errors.New("unforeseen"):                                                 failure.Unavailable,
		fmt.Errorf("%w key", failure.ErrInvalid):                                 failure.Invalid,
	} {
		if got := failure.ClassOf(err); got != want {
			t.Errorf("%v: got %v, want %v", err, got, want)
		}
	}
}
