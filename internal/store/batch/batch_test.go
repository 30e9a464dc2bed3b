package batch

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// slowQueue doubles numbers, takes a second for each batch, and records the batches' sizes.
func slowQueue(t *testing.T) (*Queue[int, int], *[]int) {
	var sizes []int
	q := New(func(_ context.Context, calls []*Call[int, int]) error {
		sizes = append(sizes, len(calls))
		time.Sleep(time.Second)
		for _, call := range calls {
			call.Out = 2 * call.In
		}
		return nil
	})
	t.Cleanup(q.Close)
	return q, &sizes
}

// start makes n calls, and returns once they are all waiting.
func start(t *testing.T, q *Queue[int, int], n int, timeout time.Duration) <-chan error {
	errs := make(chan error, n)
	for i := range n {
		go func() {
			ctx, cancel := context.WithTimeout(context.Background(), timeout)
			defer cancel()
			out, err := q.Do(ctx, i)
			if err == nil && out != 2*i {
				t.Errorf("call %d got the answer %d", i, out)
			}
			errs <- err
		}()
	}
	synctest.Wait()
	return errs
}

func TestALoneCallLeavesAtOnceAndWaitingCallsLeaveInHalves(t *testing.T) {
	for waiting, want := range map[int][]int{
		1:              {1, 1},
		2:              {1, 2},
		63:             {1, 32, 31},
		2*maxBatch + 9: {1, maxBatch, maxBatch, 9},
	} {
		synctest.Test(t, func(t *testing.T) {
			q, sizes := slowQueue(t)
			start(t, q, 1, time.Minute)
			errs := start(t, q, waiting, time.Hour)
			for range waiting {
				if err := <-errs; err != nil {
					t.Fatal(err)
				}
			}
			if !slices.Equal(*sizes, want) {
				t.Errorf("batches of %v, want %v", *sizes, want)
			}
		})
	}
}

func TestCallsThatAreShortOfTimeLeaveTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, sizes := slowQueue(t)
		start(t, q, 1, time.Minute)
		errs := start(t, q, 10, 2500*time.Millisecond)
		for range 10 {
			if err := <-errs; err != nil {
				t.Errorf("in batches of %v: %v", *sizes, err)
			}
		}
	})
}

func TestWaitingIsBoundedAndAbandonedCallsAreNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, sizes := slowQueue(t)
		first := start(t, q, 1, time.Minute)
		for range maxWaiting {
			if err := <-start(t, q, 1, time.Microsecond); !errors.Is(err, context.DeadlineExceeded) {
				t.Fatalf("a call that waited too long: %v", err)
			}
		}
		if err := <-start(t, q, 1, time.Minute); !errors.Is(err, ErrFull) {
			t.Errorf("one call too many: %v", err)
		}
		if err := <-first; err != nil {
			t.Error(err)
		}
		synctest.Wait()
		if !slices.Equal(*sizes, []int{1}) {
			t.Errorf("batches of %v, want the first call alone", *sizes)
		}
	})
}

func TestAFailedBatchGivesNoAnswer(t *testing.T) {
	failure := errors.New("the commit failed")
	q := New(func(_ context.Context, calls []*Call[int, int]) error {
		calls[0].Out = 1
		return failure
	})
	defer q.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	if out, err := q.Do(ctx, 1); out != 0 || !errors.Is(err, failure) {
		t.Errorf("got %d, %v", out, err)
	}
}
