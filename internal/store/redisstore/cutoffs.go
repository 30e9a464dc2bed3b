package redisstore

import (
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// Each signer's cutoffs are a sorted set of targets, on every master. The scores are Unix milliseconds.
// They are read in the markers' pipeline, so a revocation holds from the next request and costs no round trip.
// Most signers have none.
// Once a shard has seen that, it sends only an EXISTS, which is cheaper than reading each target.

// Revoke sets the cutoffs, and then deletes the old ones that the new TargetForgotten replaces.
func (s *Store) Revoke(ctx context.Context, r store.Revocation) error {
	expired := r.Expired.UnixMilli()
	cutoffs := []redis.Z{{Member: store.TargetForgotten, Score: float64(expired)}}
	for _, target := range r.Targets {
		cutoffs = append(cutoffs, redis.Z{Member: target, Score: float64(r.Through.UnixMilli())})
	}
	for _, signer := range r.Signers {
		add := func(ctx context.Context, sh *shard, pipe redis.Pipeliner) redis.Cmder {
			return pipe.ZAddGT(ctx, sh.cutoffsKey(signer), cutoffs...)
		}
		err := s.onEveryShard(ctx, step{command: add})
		if err != nil {
			return err
		}
	}
	for _, signer := range r.Signers {
		_ = s.onEveryShard(ctx, step{command: func(ctx context.Context, sh *shard, pipe redis.Pipeliner) redis.Cmder {
			return pipe.ZRemRangeByScore(ctx, sh.cutoffsKey(signer), "-inf", "("+strconv.FormatInt(expired, 10))
		}}) // if this fails, the next revocation does it
	}
	return nil
}

func (s *shard) cutoffsKey(signer string) string { return s.key("cutoffs:"+signer, s.slot) }

// signerRead is what a pipeline asks about one signer's cutoffs.
type signerRead struct {
	exists  *redis.IntCmd
	targets []string
	place   map[string]int
	scores  *redis.FloatSliceCmd // nil if there were no cutoffs last time
}

func (s *shard) readCutoffs(ctx context.Context, pipe redis.Pipeliner, claims []*store.Claim) map[string]*signerRead {
	reads := map[string]*signerRead{}
	for _, c := range claims {
		read := reads[c.Signer]
		if read == nil {
			read = &signerRead{place: map[string]int{}}
			reads[c.Signer] = read
		}
		if s.noCutoffs[c.Signer] {
			continue
		}
		for _, target := range c.Targets() {
			_, asked := read.place[target]
			if !asked {
				read.place[target], read.targets = len(read.targets), append(read.targets, target)
			}
		}
	}
	for signer, read := range reads {
		read.exists = pipe.Exists(ctx, s.cutoffsKey(signer))
		if !s.noCutoffs[signer] {
			read.scores = pipe.ZMScore(ctx, s.cutoffsKey(signer), read.targets...)
		}
	}
	return reads
}

// applyCutoffs puts what the cutoffs say of a claim into r.
func (s *shard) applyCutoffs(reads map[string]*signerRead, c *store.Claim, r *reply) error {
	read := reads[c.Signer]
	none := read.exists.Err() == nil && read.exists.Val() == 0
	s.noCutoffs[c.Signer] = none
	if read.scores == nil {
		r.incomplete = r.incomplete || !none
		return nil
	}
	scores, err := read.scores.Result()
	if err != nil {
		return err
	}
	for _, target := range c.Targets() {
		through := scores[read.place[target]]
		if through != 0 {
			r.cutoffs.Apply(c, target, int64(through))
		}
	}
	return nil
}
