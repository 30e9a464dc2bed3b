package redisstore

// This file spares a pipeline the reading of a large guard. The guard grows with the signing keys and the sidecars,
// and seldom changes. Any version of oncegate may write it and tell nobody, so Redis itself is asked:
// after a WATCH, a transaction fails if anything has written or deleted the key.
//
// EXEC ends a connection's watch, and a write could come before its next WATCH. So two connections take turns,
// and each watches through the other's gap:
//
//	first:   WATCH GET ----------- EXEC WATCH ------------ EXEC WATCH ---
//	second:            WATCH GET ------------- EXEC WATCH ---------------
//
// Whatever breaks that chain makes the sidecar read the whole guard again, as it does once a second anyway.

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// largeGuard is the size from which watching pays. A smaller guard costs less than the INFO that follows it.
	largeGuard = 1 << 10
	// watchPause is how long the whole guard is read after the server has refused WATCH, MULTI or EXEC.
	watchPause = time.Minute
)

// guardWatch knows the guard's text for as long as Redis says that nobody has written it.
type guardWatch struct {
	client      *redis.Client // has lent the two connections
	next, other watcher
	text        string
	pausedUntil time.Time
}

// watcher has a connection that go-redis never replaces. On a new one, which watches nothing, every EXEC would succeed.
type watcher struct {
	conn       *redis.Conn
	isWatching bool
	// vouches is set if its watch began before the guard was last known to have the text.
	// An EXEC that succeeds then proves that the guard still has it.
	vouches bool
}

// guardReader is a pipeline, with its way to learn what the guard is.
type guardReader interface {
	redis.Pipeliner
	// askGuard adds its commands. The function is for after Exec, and its text is out of date if isCurrent is false.
	askGuard(ctx context.Context, key string) func() (text string, isCurrent bool, err error)
}

// wholeReader reads the guard.
type wholeReader struct{ redis.Pipeliner }

func (r wholeReader) askGuard(ctx context.Context, key string) func() (string, bool, error) {
	get := r.Get(ctx, key)
	return func() (string, bool, error) { return get.Val(), true, get.Err() }
}

// newPipeline watches only if INFO gives the server's replication id.
// Without it, nothing would show that the two connections lead to different servers.
func (s *shard) newPipeline(client *redis.Client, withSettings bool) guardReader {
	w := &s.watch
	pays := len(s.parsedText) >= largeGuard && !s.parsed.RollCall.isOpen() && time.Now().After(w.pausedUntil)
	mayWatch := pays && s.joined && s.parsed.Server.ReplicationID != ""
	if !mayWatch || w.client != client {
		w.close()
	}
	if !mayWatch || withSettings {
		return wholeReader{client.Pipeline()}
	}
	if w.text != s.parsedText {
		w.forget()
	}
	w.client = client
	if w.next.conn == nil {
		w.next.conn = client.Conn()
	}
	return &watchingReader{Pipeliner: w.next.conn.Pipeline(), watch: w}
}

func (w *guardWatch) forget() {
	w.next = watcher{conn: w.next.conn}
	w.other = watcher{conn: w.other.conn}
}

// close gives the connections back. A watch that is left on one can only make updateGuard try again.
func (w *guardWatch) close() {
	for _, conn := range []*redis.Conn{w.next.conn, w.other.conn} {
		if conn != nil {
			_ = conn.Close() // It fails only if the client is closed.
		}
	}
	*w = guardWatch{pausedUntil: w.pausedUntil}
}

// confirm follows a pipeline that has begun a new watch, and has found that the guard has this text.
// If it found that before its WATCH, that watch counts only once the other connection, whose turn is next, has agreed.
func (w *guardWatch) confirm(text string, readAfterWatch bool) {
	if text != w.text {
		w.forget()
		w.text = text
	}
	w.next.isWatching = true
	w.next.vouches = readAfterWatch
	w.other.vouches = w.other.isWatching
	w.next, w.other = w.other, w.next
}

// watchingReader is a pipeline on the connection whose turn it is.
type watchingReader struct {
	redis.Pipeliner
	watch     *guardWatch
	sentAgain bool
}

// sentOnce keeps go-redis from sending a pipeline again on the watching connection.
// The second EXEC would hide what the first had found. On any other connection, no EXEC is believed anyway.
type sentOnce struct {
	*redis.StatusCmd
	reader *watchingReader
}

func (c sentOnce) NoRetry() bool { return !c.reader.sentAgain }

func (r *watchingReader) askGuard(ctx context.Context, key string) func() (string, bool, error) {
	w := r.watch
	watch := sentOnce{redis.NewStatusCmd(ctx, "watch", key), r}
	if !w.next.vouches {
		unwatch := r.Do(ctx, "unwatch")
		_ = r.Process(ctx, watch) // It only joins the pipeline.
		get := r.Get(ctx, key)
		return func() (string, bool, error) {
			if r.isIntact(unwatch, watch) {
				w.confirm(get.Val(), true)
			}
			return get.Val(), true, get.Err()
		}
	}

	text := w.text
	multi := r.Do(ctx, "multi")
	queued := r.Do(ctx, "exists", key) // A hosted service's proxy might answer an empty transaction by itself.
	exec := r.Do(ctx, "exec")
	_ = r.Process(ctx, watch)
	return func() (string, bool, error) {
		if !r.isIntact(multi, queued, exec, watch) {
			return text, false, nil
		}
		found, _ := exec.Int64Slice()
		isUnchanged := slices.Equal(found, []int64{1})
		if isUnchanged {
			w.confirm(text, false)
		} else {
			w.forget()
		}
		return text, isUnchanged, nil
	}
}

// Exec does what go-redis does for any other pipeline whose connection has broken: it sends it again on another.
func (r *watchingReader) Exec(ctx context.Context) ([]redis.Cmder, error) {
	commands, err := r.Pipeliner.Exec(ctx)
	lastErr := commands[len(commands)-1].Err()
	_, isAnswer := errors.AsType[redis.Error](lastErr)
	if lastErr == nil || isAnswer {
		return commands, err
	}
	r.sentAgain = true
	defer r.watch.close() // The other connection may have broken too, so it must not be in the pool for this try.
	again := r.watch.client.Pipeline()
	_ = again.BatchProcess(ctx, commands...)
	return again.Exec(ctx)
}

// isIntact reports that Redis has run the commands once, on the watching connection.
func (r *watchingReader) isIntact(commands ...redis.Cmder) bool {
	if r.sentAgain {
		return false
	}
	for _, command := range commands {
		if command.Err() != nil && !errors.Is(command.Err(), redis.Nil) {
			r.watch.pausedUntil = time.Now().Add(watchPause)
			r.watch.close()
			return false
		}
	}
	return true
}
