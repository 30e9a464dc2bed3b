package redisstore

// This file keeps a use's ending and its answer, in keys beside its marker. It goes around the queue of claims:
// it needs no check for a loss, and an answer of a megabyte must not keep the claims waiting.

import (
	"context"
	"errors"
	"strings"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// Progress reads in the reverse order of Finish's writes, so that it never sees an ending without its answer.
func (s *Store) Progress(ctx context.Context, q store.Inquiry) (store.Progress, error) {
	var marker, ending, answer *redis.StringCmd
	err := s.sendBeside(ctx, q.Key, func(shard *shard, pipe redis.Pipeliner) {
		marker = pipe.Get(ctx, q.Key)
		ending = pipe.Get(ctx, shard.beside(q.Key, "ended"))
		if q.AnswerID != "" {
			answer = pipe.Get(ctx, shard.beside(q.Key, "answer:"+q.AnswerID))
		}
	})
	if err != nil {
		return store.Progress{}, err
	}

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
	if answer != nil && answer.Err() == nil {
		progress.Answer, _ = answer.Bytes()
	}
	return progress, nil
}

// Finish writes the answer before the ending. It needs no script, since an ending names its own use.
func (s *Store) Finish(ctx context.Context, f store.Finish) error {
	return s.sendBeside(ctx, f.Key, func(shard *shard, pipe redis.Pipeliner) {
		if f.Answer != nil {
			pipe.Set(ctx, shard.beside(f.Key, "answer:"+f.AnswerID), f.Answer, f.AnswerFor)
		}
		if f.Ending != nil {
			pipe.Set(ctx, shard.beside(f.Key, "ended"), endingPrefix(f.Marker)+f.Ending.Text(), f.EndingFor)
		}
	})
}

// endingPrefix names a use by the time and the attempt in its marker. An ending outlives a marker that is erased,
// and must not be taken for that of the next use.
func endingPrefix(use store.Marker) string {
	return markerValue(store.Marker{UsedAt: use.UsedAt, Attempt: use.Attempt})[1:] + " "
}

// sendBeside sends one pipeline to the master that has a marker. A key that is missing,
// or that another program has given another type, is no error.
func (s *Store) sendBeside(ctx context.Context, markerKey string, add func(*shard, redis.Pipeliner)) error {
	return store.WaitOut(ctx, func() error {
		shard, err := s.shardFor(ctx, markerKey)
		if err != nil {
			return err
		}
		client, err := shard.master(ctx)
		if err != nil {
			return asMoved(err)
		}
		pipe := client.Pipeline()
		add(shard, pipe)
		commands, err := pipe.Exec(ctx)
		if isFault(err) {
			return asMoved(err)
		}
		for _, command := range commands {
			if isFault(command.Err()) {
				return asMoved(command.Err())
			}
		}
		return nil
	}, errMoved)
}

func isFault(err error) bool {
	return err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "WRONGTYPE")
}
