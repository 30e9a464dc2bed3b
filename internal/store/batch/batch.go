// Package batch sends the calls that are waiting for a store as one round trip.
// There is no timer: a lone call leaves at once, and the calls that arrive meanwhile follow it.
package batch

import (
	"context"
	"errors"
	"runtime"
	"time"
)

const (
	maxBatch   = 512
	maxWaiting = 8192
)

// Errors of a call that never reached the store.
var (
	ErrFull   = errors.New("too many requests are waiting for the store")
	ErrClosed = errors.New("the store is closed")
)

// Call is one caller's part of a batch. The batch function fills in Out, or Err.
type Call[In, Out any] struct {
	In  In
	Out Out
	Err error

	ctx  context.Context
	done chan struct{}
}

// Queue runs one batch at a time, so its function needs no lock for its own state.
type Queue[In, Out any] struct {
	run     func(context.Context, []*Call[In, Out]) error
	waiting chan *Call[In, Out]
	open    context.Context
	stop    context.CancelFunc
	stopped chan struct{}
}

// New starts a queue. An error from run fails every call of that batch.
func New[In, Out any](run func(context.Context, []*Call[In, Out]) error) *Queue[In, Out] {
	open, stop := context.WithCancel(context.Background()) //nolint:gosec // Close calls stop.
	q := &Queue[In, Out]{
		run:     run,
		waiting: make(chan *Call[In, Out], maxWaiting),
		open:    open,
		stop:    stop,
		stopped: make(chan struct{}),
	}
	go q.loop()
	return q
}

// Do waits for the answer to in, until the deadline that ctx must have.
func (q *Queue[In, Out]) Do(ctx context.Context, in In) (Out, error) {
	var none Out
	call := &Call[In, Out]{In: in, ctx: ctx, done: make(chan struct{})}
	select {
	case q.waiting <- call:
	default:
		return none, ErrFull
	}
	select {
	case <-call.done:
		if call.Err != nil {
			return none, call.Err
		}
		return call.Out, nil
	case <-ctx.Done():
		return none, ctx.Err()
	case <-q.stopped:
		return none, ErrClosed
	}
}

// Close cancels the batch that is under way, and waits for it to end.
func (q *Queue[In, Out]) Close() {
	q.stop()
	<-q.stopped
}

func (q *Queue[In, Out]) loop() {
	defer close(q.stopped)
	var lastSize int
	var lastTook time.Duration
	for {
		select {
		case first := <-q.waiting:
			// The callers that are ready to run join a lone call. If there is a batch already, it
			// leaves at once, so that the store works on it while the last batch's answers are written.
			if len(q.waiting) == 0 {
				runtime.Gosched()
			}
			// If one batch held every busy client, the sidecar and the store would each be idle while the other
			// works. So a batch takes half of the calls under way, and the two work at once. That can make a call
			// wait for one more round trip, so it is done only while a round trip is under 1% of the timeout.
			most, began := maxBatch, time.Now()
			deadline, _ := first.ctx.Deadline()
			if lastTook < deadline.Sub(began)/100 {
				underWay := lastSize + 1 + len(q.waiting)
				most = min((underWay+1)/2, maxBatch)
			}
			calls := q.collect(first, most)
			q.send(calls)
			lastSize, lastTook = len(calls), time.Since(began)
		case <-q.open.Done():
			return
		}
	}
}

// collect takes the calls that are waiting. It drops those whose caller has given up,
// so that a request which timed out in the queue spends nothing.
func (q *Queue[In, Out]) collect(call *Call[In, Out], most int) []*Call[In, Out] {
	var calls []*Call[In, Out]
	for {
		if call.ctx.Err() == nil {
			calls = append(calls, call)
		}
		if len(calls) == most || len(q.waiting) == 0 {
			return calls
		}
		call = <-q.waiting
	}
}

func (q *Queue[In, Out]) send(calls []*Call[In, Out]) {
	if len(calls) == 0 {
		return
	}
	var latest time.Time
	for _, call := range calls {
		deadline, _ := call.ctx.Deadline()
		if deadline.After(latest) {
			latest = deadline
		}
	}
	ctx, cancel := context.WithDeadline(q.open, latest)
	defer cancel()
	err := q.run(ctx, calls)
	for _, call := range calls {
		if err != nil {
			call.Err = err
		}
		close(call.done)
	}
}
