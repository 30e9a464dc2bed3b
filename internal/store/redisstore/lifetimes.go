package redisstore

import (
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// A marker lives only for the max_age of the sidecar that wrote it. So that a raised max_age
// revives nothing, a sorted set records, for each signing key and max_age, the newest token that
// was spent under it. The member is "SIGNER:MILLISECONDS", and the score is the time of issue.

type keyAndMaxAge struct {
	signer string
	maxAge time.Duration
}

type lifetimes map[keyAndMaxAge]int64

// outlived reports that the token may have been spent under a shorter
// max_age, and that such a marker has expired by now.
func (l lifetimes) outlived(c *store.Claim, now time.Time) bool {
	if c.OnlyExpiry { // Under any max_age, its marker lasts until it expires.
		return false
	}
	for short, newest := range l {
		if short.signer == c.Signer && short.maxAge < c.MaxAge.Truncate(time.Millisecond) &&
			c.IssuedAt.Unix() <= newest && now.Sub(c.IssuedAt) > short.maxAge {
			return true
		}
	}
	return false
}

// recordLifetimes goes before the markers in the pipeline, so that no marker is stored without its lifetime.
func (s *shard) recordLifetimes(ctx context.Context, pipe redis.Pipeliner, claims []*store.Claim) *redis.IntCmd {
	if len(claims) == 0 {
		return redis.NewIntResult(0, nil)
	}
	newest := lifetimes{}
	for _, c := range claims {
		l := keyAndMaxAge{c.Signer, c.MaxAge}
		newest[l] = max(newest[l], c.IssuedAt.Unix())
	}
	var members []redis.Z
	for l, issued := range newest {
		member := l.signer + ":" + strconv.FormatInt(l.maxAge.Milliseconds(), 10)
		members = append(members, redis.Z{Member: member, Score: float64(issued)})
	}
	return pipe.ZAddGT(ctx, s.lifetimesKey, members...)
}

// readLifetimes leaves out the lifetimes under which only tokens older than the pipeline's oldest were spent.
func (s *shard) readLifetimes(ctx context.Context, pipe redis.Pipeliner, oldest time.Time) *redis.ZSliceCmd {
	since := &redis.ZRangeBy{Min: strconv.FormatInt(oldest.Unix(), 10), Max: "+inf"}
	return pipe.ZRangeByScoreWithScores(ctx, s.lifetimesKey, since)
}

func parseLifetimes(set []redis.Z) lifetimes {
	l := make(lifetimes, len(set))
	for _, z := range set {
		member, _ := z.Member.(string)
		signer, text, _ := strings.Cut(member, ":")
		millis, _ := strconv.ParseInt(text, 10, 64) // 0 refuses the most
		l[keyAndMaxAge{signer, time.Duration(millis) * time.Millisecond}] = int64(z.Score)
	}
	return l
}
