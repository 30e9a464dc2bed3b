package redisstore

import (
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/batch"
	"oncegate/internal/store"
)

// step is one caller's part of a pipeline. The zero step only checks for a loss.
type step struct {
	action action
	claim  *store.Claim
	lift   bool
	custom func(context.Context, *shard, redis.Pipeliner) redis.Cmder
}

// reply is a step's result, with the evidence that was read after it.
type reply struct {
	written bool
	found   store.Outcome // the zero State if there was no marker

	cutoffs       store.Cutoffs
	cutoffsUnread bool // there may be some, and the next pipeline reads them

	guard     *guard
	lifetimes lifetimes
	// sure is set when the guard fitted the server that ran the step. Otherwise the guard
	// is from a later look, perhaps at another server, and is only a reason to refuse.
	sure bool
}

// shard is the keys of one master, and their guard.
type shard struct {
	*Options
	record *record
	master func(context.Context) (*redis.Client, error)
	isNew  func() bool // whether no guard at all means a first deployment
	slot   int         // its master's first slot in a Cluster
	// appeared is set when that slot became a master's first while this process ran.
	appeared bool

	guardKey, lifetimesKey, pulseKey string

	queue  *batch.Queue[step, reply]
	latest atomic.Pointer[guard] // nil until the first answer

	memory // only the queue's function touches it
}

// memory is what this process has seen, which no loss in Redis can take from it.
type memory struct {
	known      recordFile
	pulse      int64     // how many of our pipelines Redis has answered
	rolledBack bool      // Redis has since forgotten one of them
	lastSure   time.Time // when the last pipeline that could pass a token was sent
	lastFull   time.Time // when the server's settings were last read

	noCutoffs map[string]bool // by signer, at the last look

	parsed     guard // the latest guard, whose text seldom changes
	parsedText string
}

func newShard(o *Options, r *record, slot int, master func(context.Context) (*redis.Client, error), isNew func() bool) *shard {
	s := &shard{
		Options: o, record: r, master: master, isNew: isNew, slot: slot,
		guardKey: o.key("guard", slot), lifetimesKey: o.key("lifetimes", slot), pulseKey: o.key("pulse:"+rand.Text(), slot),
		memory: memory{noCutoffs: map[string]bool{}},
	}
	s.queue = batch.New(func(ctx context.Context, calls []*batch.Call[step, reply]) error {
		return asMoved(s.run(ctx, calls))
	})
	return s
}

// key names a piece of bookkeeping. In a Cluster it lands in the given slot.
func (o *Options) key(name string, slot int) string {
	return o.KeyPrefix + "oncegate:" + name + hashTag(slot)
}

// run sends the steps, and then the reads of the evidence, as one pipeline.
func (s *shard) run(ctx context.Context, calls []*batch.Call[step, reply]) error {
	client, err := s.master(ctx)
	if err != nil {
		return err
	}
	var claims, written []*store.Claim
	lift := false
	oldest := time.Now()
	for _, call := range calls {
		if call.In.action == writeMarker {
			written = append(written, call.In.claim)
		}
		if c := call.In.claim; c != nil {
			if claims = append(claims, c); c.IssuedAt.Before(oldest) {
				oldest = c.IssuedAt
			}
		}
		lift = lift || call.In.lift
	}
	pipe := client.Pipeline()
	note := s.noteLifetimes(ctx, pipe, written)
	commands := make([]redis.Cmder, len(calls))
	for i, call := range calls {
		commands[i] = call.In.command(ctx, s, pipe)
	}
	cutoffs := s.readCutoffs(ctx, pipe, claims)
	seen, err := s.look(ctx, pipe, oldest, s.LookOnly || time.Since(s.lastFull) > fullLookEvery)
	if err != nil {
		return err
	}
	if note != nil && note.Err() != nil {
		return note.Err()
	}

	g := s.judge(seen)
	sure := g == seen.guard && !lift || s.LookOnly
	switch {
	case s.LookOnly:
		g.HoldUntil = 0
		s.latest.Store(&g)
	case sure:
		err = s.adopt(g, seen)
	default:
		err = s.settle(ctx, client, lift)
	}
	for i, call := range calls {
		call.Out = reply{guard: s.latest.Load(), lifetimes: seen.lifetimes, sure: sure}
		if call.Err = call.In.result(commands[i], &call.Out); call.Err == nil && call.In.claim != nil {
			call.Err = s.applyCutoffs(cutoffs, call.In.claim, &call.Out)
		}
		call.Err = asMoved(call.Err)
	}
	return err
}

// settle brings the guard up to date, raising the fence if need be. WATCH makes that atomic,
// and keeps the reads and the write on one connection, and so on one server.
func (s *shard) settle(ctx context.Context, client *redis.Client, lift bool) error {
	for {
		var seen evidence
		var g guard
		err := client.Watch(ctx, func(tx *redis.Tx) (err error) {
			if seen, err = s.look(ctx, tx.Pipeline(), time.Now(), true); err != nil {
				return err
			}
			if g = s.judge(seen); lift && g.LostAt != 0 && g.LostAt == seen.guard.LostAt {
				g.Lifted = true
			}
			if g == seen.guard {
				return nil
			}
			_, err = tx.TxPipelined(ctx, func(pipe redis.Pipeliner) error {
				return pipe.Set(ctx, s.guardKey, g.encode(), 0).Err()
			})
			return err
		}, s.guardKey)
		if err == nil {
			return s.adopt(g, seen)
		}
		if !errors.Is(err, redis.TxFailedErr) {
			return err
		}
	}
}

// adopt remembers a guard that fits the evidence. No token passes under it until state_dir has it.
func (s *shard) adopt(g guard, seen evidence) error {
	known := recordFile{Guard: g.ID, Durable: g.Server.Durable}
	if known != s.known {
		if err := s.record.save(s.slot, known); err != nil {
			return err
		}
	}
	before := s.latest.Swap(&g)
	s.known, s.rolledBack, s.lastSure = known, false, seen.sent
	raisedHere := g.LostAt != seen.guard.LostAt
	if raisedHere || before != nil && g.LostAt != before.LostAt && g.LostAt != 0 {
		s.OnLoss(g.fence())
	}
	return nil
}
