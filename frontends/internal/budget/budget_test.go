package budget_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"rackcache/blockdev/testbed"
	"rackcache/frontends/internal/budget"
	"rackcache/frontends/internal/failure"
	"rackcache/pagecache"
)

const limit, mib = 32 * testbed.MiB, testbed.MiB

// newBudget fails the test if anything is still held at its end.
func newBudget(t *testing.T) *budget.Budget {
	b := budget.New(limit)
	t.Cleanup(func() {
		if s := b.Stats(); s.UsedBytes != 0 || s.SpillBytes != 0 || s.Waiters != 0 {
			t.Errorf("in the end: %+v", s)
		}
	})
	return b
}

func newLease(t *testing.T, a *budget.Account) *budget.Lease {
	l := new(a.NewLease())
	t.Cleanup(l.Close)
	return l
}

// connect returns the account of a real socket, and the client's end.
func connect(t *testing.T, b *budget.Budget) (*budget.Account, net.Conn) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	testbed.Must(t, err)
	defer listener.Close()
	client, err := net.Dial("tcp", listener.Addr().String())
	testbed.Must(t, err)
	socket, err := listener.Accept()
	testbed.Must(t, err)
	a := b.Account(socket)
	t.Cleanup(func() {
		a.Reset()
		_ = client.Close()
	})
	return a, client
}

func TestAGreedyConnectionWaitsForItselfAlone(t *testing.T) {
	b := newBudget(t)
	greedy := b.Account(nil)
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	var err error
	for err == nil {
		err = newLease(t, greedy).Acquire(ctx, mib)
	}
	if used := b.Stats().UsedBytes; !errors.Is(err, context.DeadlineExceeded) || used < limit/4 || used > limit/2 {
		t.Fatalf("it got %d bytes, and then %v", used, err)
	}
	if !newLease(t, b.Account(nil)).TryAcquire(4 * mib) {
		t.Fatal("another connection was refused")
	}
}

func TestWhatOnlyAddsSpeedTakesAQuarterOfTheBudget(t *testing.T) {
	b := newBudget(t)
	var granted []*budget.Lease
	for range 100 {
		if l := newLease(t, b.Account(nil)); l.TryAcquire(2 * mib) {
			granted = append(granted, l)
		}
	}
	if len(granted) != limit/4/(2*mib) {
		t.Fatalf("%d claims were granted", len(granted))
	}
	granted[0].Release(2 * mib)
	if !newLease(t, b.Account(nil)).TryAcquire(2 * mib) {
		t.Fatal("what was released is not given again")
	}
}

func TestNewRequestsDoNotStarveAnOldOne(t *testing.T) {
	b := newBudget(t)
	account, granted := b.Account(nil), make(chan *budget.Lease)
	ask := func() *budget.Lease {
		l, before := newLease(t, account), b.Stats().Waiters
		go func() {
			if l.Acquire(t.Context(), limit/4) == nil {
				granted <- l
			}
		}()
		testbed.Eventually(t, "it waits", func() bool { return b.Stats().Waiters > before })
		return l
	}
	holder := newLease(t, account)
	testbed.Must(t, holder.Acquire(t.Context(), limit/4))
	oldest := ask()
	for turns := 0; holder != oldest; turns++ {
		if turns == 2 {
			t.Error("two newer requests went first")
		}
		if turns < 2 {
			ask()
		}
		holder.Close()
		holder = <-granted
	}
	for b.Stats().Waiters > 0 {
		holder.Close()
		holder = <-granted
	}
}

func TestOnlyConnectionsThatWaitForTheirClientsAreShed(t *testing.T) {
	b := newBudget(t)
	working, _ := connect(t, b)
	stalled, client := connect(t, b)
	working.BeginRequest()
	stalled.BeginRequest()
	newLease(t, working).Charge(10 * mib)
	held := newLease(t, stalled)
	held.Charge(22 * mib)
	held.BeginClientWait()

	testbed.Must(t, newLease(t, b.Account(nil)).Acquire(t.Context(), mib))
	if _, err := client.Read(make([]byte, 1)); err == nil || stalled.Context().Err() == nil || working.Context().Err() != nil {
		t.Fatalf("the stalled client got %v, and the working connection has %v", err, working.Context().Err())
	}
}

func TestAConnectionWhoseRequestsKeepEndingIsNotShed(t *testing.T) {
	b := newBudget(t)
	busy, _ := connect(t, b)
	for range 10 {
		busy.BeginRequest()
	}
	held := newLease(t, busy)
	held.Charge(2 * limit)
	held.BeginClientWait()
	for began := time.Now(); time.Since(began) < time.Second; time.Sleep(time.Millisecond) {
		busy.BeginRequest()
		busy.EndRequest()
	}
	if busy.Context().Err() != nil {
		t.Fatal("it was shed")
	}
	testbed.Eventually(t, "it is shed once they stop", func() bool { return busy.Context().Err() != nil })
}

func TestAPausedConnectionIsNotShedForAnotherThatHoldsMuch(t *testing.T) {
	b := newBudget(t)
	paused, _ := connect(t, b)
	held, other := newLease(t, paused), newLease(t, b.Account(nil))
	held.Charge(limit - 8*mib)
	other.Charge(8 * mib)
	testbed.Must(t, other.Acquire(t.Context(), mib))
	if paused.Context().Err() != nil {
		t.Fatal("it was shed")
	}
}

func TestARefusedUploadWaitsForRoomBeforeItsRetry(t *testing.T) {
	const cost = 96 << 10
	b := newBudget(t)
	a := b.Account(nil)
	var open []*budget.Lease
	for l := newLease(t, a); l.AdmitUpload(cost) == nil; l = newLease(t, a) {
		open = append(open, l)
	}
	if len(open) != limit/3/cost || newLease(t, b.Account(nil)).AdmitUpload(cost) != nil {
		t.Fatalf("%d were admitted, or another client's was not", len(open))
	}
	retry, waited := newLease(t, a), make(chan struct{})
	go func() {
		retry.AwaitUploadRoom(t.Context(), cost)
		close(waited)
	}()
	select {
	case <-waited:
		t.Fatal("it did not wait")
	case <-time.After(100 * time.Millisecond):
	}
	for _, l := range open[:5] {
		l.Close()
	}
	<-waited
	testbed.Must(t, retry.AdmitUpload(cost))
}

func TestRequestsThatAllNeedMoreDoNotDeadlock(t *testing.T) {
	b := newBudget(t)
	var requests sync.WaitGroup
	for range 4 {
		l := newLease(t, b.Account(nil))
		testbed.Must(t, l.Acquire(t.Context(), limit/4))
		requests.Go(func() {
			defer l.Close()
			if err := l.Acquire(t.Context(), limit/2); err != nil {
				t.Error(err)
			}
		})
	}
	requests.Wait()
	testbed.Must(t, newLease(t, b.Account(nil)).Acquire(t.Context(), 2*limit))
}

func TestRandomClaimsStayWithinTheLimitAndAllComeBack(t *testing.T) {
	b := newBudget(t)
	var clients sync.WaitGroup
	for i := range uint64(8) {
		account := b.Account(nil)
		for j := range uint64(4) {
			random := rand.New(rand.NewPCG(testbed.Seed(t), 4*i+j))
			clients.Go(func() {
				for range 200 {
					l := account.NewLease()
					ctx, cancel := context.WithTimeout(t.Context(), time.Duration(random.IntN(1000))*time.Microsecond)
					if bytes := random.Int64N(8 * mib); !l.TryAcquire(bytes) {
						_ = l.Acquire(ctx, bytes) // It may be cancelled.
					}
					if used := b.Stats().UsedBytes; used > limit+8*mib { // One may overdraw.
						t.Errorf("%d bytes are in use", used)
					}
					time.Sleep(10 * time.Microsecond)
					cancel()
					l.Close()
				}
			})
		}
	}
	clients.Wait()
}

func TestAMessageArrivesWholeWhereverItWaits(t *testing.T) {
	for _, directory := range []string{t.TempDir(), filepath.Join(t.TempDir(), "absent")} {
		t.Setenv("TMPDIR", directory)
		for _, size := range []int{0, 1, budget.SmallBytes, budget.SmallBytes + 1, mib, 20 * mib} {
			message := testbed.Content(size, size)
			receive := func(declared, most int) error {
				l := newBudget(t).Account(nil).NewLease()
				defer l.Close()
				return l.Receive(t.Context(), bytes.NewReader(message), int64(declared), int64(most), func(got []byte) error {
					if !bytes.Equal(got, message) {
						t.Errorf("%d bytes came as %d others", size, len(got))
					}
					return nil
				})
			}
			testbed.Must(t, errors.Join(receive(size, size), receive(pagecache.UnknownSize, size)))
			if err := receive(size+1, limit); !errors.Is(err, failure.ErrCutOff) {
				t.Errorf("%d bytes, one too few: %v", size, err)
			}
			if err := receive(pagecache.UnknownSize, size-1); size > 0 && !errors.Is(err, pagecache.ErrTooLarge) {
				t.Errorf("%d bytes, one too many: %v", size, err)
			}
		}
	}
}

func TestAStalledMessageWaitsInAFile(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir())
	b := newBudget(t)
	l, outcome := newLease(t, b.Account(nil)), make(chan error)
	client, sender := io.Pipe()
	go func() { outcome <- l.Receive(t.Context(), client, 30*mib, limit, nil) }()
	_, err := sender.Write(make([]byte, 20*mib))
	testbed.Must(t, err)
	if s := b.Stats(); s.UsedBytes > mib || s.SpillBytes < 18*mib {
		t.Errorf("meanwhile: %+v", s)
	}
	if sender.CloseWithError(failure.ErrCutOff); !errors.Is(<-outcome, failure.ErrCutOff) {
		t.Error("its end went unnoticed")
	}
}
