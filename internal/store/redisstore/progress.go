package redisstore

// This file keeps a use's ending and its answer, in keys beside its marker. Reads and writes each have a queue of
// their own: they need no check for a loss, and an answer of a megabyte must not keep the claims waiting.

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// largeAnswer is the size from which an answer is written alone, so that the small ones do not wait for it.
const largeAnswer = 32 << 10

// besideStep adds one caller's commands to a pipeline.
type besideStep func(context.Context, redis.Pipeliner)

type (
	besideCall  = batch.Call[besideStep, []redis.Cmder]
	besideQueue = batch.Queue[besideStep, []redis.Cmder]
)

// Progress reads in the reverse order of Finish's writes, so that it never sees an ending without its answer.
func (s *Store) Progress(ctx context.Context, q store.Inquiry) (store.Progress, error) {
	var replies []redis.Cmder
	err := s.onShardOf(ctx, q.Key, func(shard *shard) (err error) {
		replies, err = shard.inquiries.Do(ctx, func(ctx context.Context, pipe redis.Pipeliner) {
			pipe.Get(ctx, q.Key)
			pipe.Get(ctx, shard.beside(q.Key, "ended"))
			if q.AnswerID != "" {
				pipe.Get(ctx, shard.beside(q.Key, "answer:"+q.AnswerID))
			}
		})
		return err
	})
	if err != nil {
		return store.Progress{}, err
	}

	marker, ending := replies[0].(*redis.StringCmd), replies[1].(*redis.StringCmd)
	progress := store.Progress{Spent: !errors.Is(marker.Err(), redis.Nil)}
	use, isOurs := parseUse(marker.Val(), q.Now)
	if isOurs {
		progress.Kind = use.Kind
		progress.Attempt = use.Attempt
		progress.UsedAt = use.UsedAt
		progress.Secret = marker.Val()[markerLength:]
		text, isOfThisUse := strings.CutPrefix(ending.Val(), endingPrefix(use))
		if isOfThisUse {
			progress.Ending = store.ParseEnding(text)
		}
	}
	if q.AnswerID != "" && replies[2].Err() == nil {
		progress.Answer, _ = replies[2].(*redis.StringCmd).Bytes()
	}
	return progress, nil
}

// Finish writes the answer before the ending. It needs no script, since an ending names its own use.
func (s *Store) Finish(ctx context.Context, f store.Finish) error {
	return s.onShardOf(ctx, f.Key, func(shard *shard) error {
		write := func(ctx context.Context, pipe redis.Pipeliner) {
			if f.Answer != nil {
				pipe.Set(ctx, shard.beside(f.Key, "answer:"+f.AnswerID), f.Answer, f.AnswerFor)
			}
			if f.Ending != nil {
				pipe.Set(ctx, shard.beside(f.Key, "ended"), endingPrefix(f.Marker)+f.Ending.Text(), f.EndingFor)
			}
		}
		if len(f.Answer) < largeAnswer {
			_, err := shard.finishes.Do(ctx, write)
			return err
		}
		alone := &besideCall{In: write}
		err := shard.sendBeside(ctx, []*besideCall{alone})
		return cmp.Or(err, alone.Err)
	})
}

// endingPrefix names a use by the time and the attempt in its marker. An ending outlives a marker that is erased,
// and must not be taken for that of the next use.
func endingPrefix(use store.Marker) string {
	return markerValue(store.Marker{UsedAt: use.UsedAt, Attempt: use.Attempt})[1:] + " "
}

// sendBeside sends the calls as one pipeline, and gives each its own replies.
// A key that is missing, or that another program has given another type, is no error.
func (s *shard) sendBeside(ctx context.Context, calls []*besideCall) error {
	client, err := s.master(ctx)
	if err != nil {
		return asMoved(err)
	}
	pipe := client.Pipeline()
	starts := make([]int, len(calls)+1)
	for i, call := range calls {
		call.In(ctx, pipe)
		starts[i+1] = pipe.Len()
	}
	replies, _ := pipe.Exec(ctx) // Each command holds its own error.
	for i, call := range calls {
		call.Out = slices.Clone(replies[starts[i]:starts[i+1]]) // A part would keep the other calls' answers in memory.
		for _, reply := range call.Out {
			if call.Err == nil && isFault(reply.Err()) {
				call.Err = asMoved(reply.Err())
			}
		}
	}
	return nil
}

func isFault(err error) bool {
	return err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "WRONGTYPE")
}
