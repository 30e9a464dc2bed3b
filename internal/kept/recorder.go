package kept

import (
	"errors"
	"io"
	"sync"
	"time"
)

// Limits say when a recording is given up. The body still goes to the client, whole.
type Limits struct {
	Size  int
	Until time.Time
	Share *Share // The Recorder closes it.
	// Declared is the answer's Content-Length, or 0 or less if it has none.
	Declared int
}

// End says how a recording has ended.
type End int

// The ends.
const (
	Whole     End = iota
	PastLimit     // the body goes on to the client, and is not kept
	BrokeOff
)

// Recorder is an answer's body, as the first client reads it. It reads ahead of that client,
// so that one which is slow or has gone cannot keep the answer from its own repeat.
type Recorder struct {
	source io.ReadCloser
	limits Limits
	ended  func(body []byte, how End)

	// Reading begins with the client's first Read, since the end of a body changes its response's trailers.
	begin    sync.Once
	end      sync.Once
	recorded chan struct{}

	mu           sync.Mutex
	changed      sync.Cond
	held         []byte // what the client has yet to read of the recording
	readingAhead bool
	closed       bool
	err          error // the source's, which comes after held
}

// Record calls ended exactly once: with the whole body, or when the body breaks off or passes a limit.
// The client gets each piece as it comes, but the last one only after that call.
// So its next request finds the use over.
func Record(source io.ReadCloser, limits Limits, ended func(body []byte, how End)) *Recorder {
	r := &Recorder{source: source, limits: limits, ended: ended, recorded: make(chan struct{}), readingAhead: true}
	r.changed.L = &r.mu
	return r
}

// Recorded is closed once ended has returned.
func (r *Recorder) Recorded() <-chan struct{} { return r.recorded }

func (r *Recorder) start() { r.begin.Do(func() { go r.readAhead() }) }

func (r *Recorder) finish(body []byte, how End) {
	r.end.Do(func() {
		r.ended(body, how)
		close(r.recorded)
	})
}

func (r *Recorder) readAhead() {
	tooLate := time.AfterFunc(time.Until(r.limits.Until), func() { r.finish(nil, PastLimit) })
	defer tooLate.Stop()

	var body []byte
	for goesOn := true; goesOn; {
		body = r.withRoom(body)
		n, err := r.source.Read(body[len(body):cap(body)])
		body = body[:len(body)+n]

		fits := len(body) <= r.limits.Size
		isFull := len(body) == cap(body) && !r.limits.Share.GrowTo(r.nextCapacity(body))
		goesOn = err == nil && fits && !isFull && time.Now().Before(r.limits.Until)
		switch {
		case goesOn:
		case err == nil || !fits:
			r.finish(body, PastLimit)
		case errors.Is(err, io.EOF):
			r.finish(body, Whole)
		default:
			r.finish(body, BrokeOff)
		}
		r.handOver(body, n, err, goesOn)
	}
}

// nextCapacity stops one byte past the limit, since that byte shows that the body goes on.
func (r *Recorder) nextCapacity(body []byte) int {
	first := 4 << 10
	if r.limits.Declared > 0 {
		first = min(first, r.limits.Declared+1)
	}
	return min(max(2*cap(body), first), r.limits.Size+1)
}

func (r *Recorder) withRoom(body []byte) []byte {
	if len(body) < cap(body) {
		return body
	}
	return append(make([]byte, 0, r.nextCapacity(body)), body...)
}

// handOver lets the client read the last n bytes of body too.
func (r *Recorder) handOver(body []byte, n int, err error, goesOn bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held = body[len(body)-n-len(r.held):]
	r.err = err
	r.readingAhead = goesOn
	r.letGoIfDone()
	r.changed.Broadcast()
}

// letGoIfDone is called with the lock held. A download that goes on for hours must not keep the recording's memory.
func (r *Recorder) letGoIfDone() {
	if !r.readingAhead && (len(r.held) == 0 || r.closed) {
		r.held = nil
		r.limits.Share.Close()
	}
}

func (r *Recorder) Read(p []byte) (int, error) {
	r.start()
	r.mu.Lock()
	for len(r.held) == 0 && r.readingAhead {
		r.changed.Wait()
	}
	n := copy(p, r.held)
	r.held = r.held[n:]
	r.letGoIfDone()
	err := r.err
	r.mu.Unlock()

	switch {
	case n > 0 || len(p) == 0:
		return n, nil
	case err != nil:
		return 0, err
	}
	return r.source.Read(p)
}

// Close waits for the recording to end, however early the client has gone.
func (r *Recorder) Close() error {
	r.start()
	<-r.recorded
	r.mu.Lock()
	r.closed = true
	r.letGoIfDone()
	r.mu.Unlock()
	return r.source.Close()
}
