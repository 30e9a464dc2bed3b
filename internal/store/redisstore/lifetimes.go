package redisstore

import (
	"cmp"
	"context"
	"slices"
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

func lifetimeOf(c *store.Claim) keyAndMaxAge {
	return keyAndMaxAge{c.Signer, c.MaxAge.Truncate(time.Millisecond)}
}

func (l keyAndMaxAge) member() string {
	return l.signer + ":" + strconv.FormatInt(l.maxAge.Milliseconds(), 10)
}

type lifetimes map[keyAndMaxAge]int64

// outlived reports that the token may have been spent under a shorter
// max_age, and that such a marker has expired by now.
func (l lifetimes) outlived(c *store.Claim, now time.Time) bool {
	if c.OnlyExpiry { // Under any max_age, its marker lasts until it expires.
		return false
	}
	own := lifetimeOf(c)
	for short, newest := range l {
		if short.signer == own.signer && short.maxAge < own.maxAge &&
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
		l := lifetimeOf(c)
		newest[l] = max(newest[l], c.IssuedAt.Unix())
	}
	var members []redis.Z
	for l, issued := range newest {
		members = append(members, redis.Z{Member: l.member(), Score: float64(issued)})
	}
	return pipe.ZAddGT(ctx, s.lifetimesKey, members...)
}

// lifetimeNames are the members of the set. It has one for each signing key in use, and a claim needs only the
// shorter lifetimes of its own key, of which there are usually none. No member is ever removed, except by a loss.
// So while the set has as many as a sidecar knows, it has no others.
type lifetimeNames struct {
	count    int
	bySigner map[string][]time.Duration
}

func (n *lifetimeNames) add(l keyAndMaxAge) {
	if !slices.Contains(n.bySigner[l.signer], l.maxAge) {
		n.bySigner[l.signer] = append(n.bySigner[l.signer], l.maxAge)
		n.count++
	}
}

// lifetimesRead is what a pipeline asks about the lifetimes.
type lifetimesRead struct {
	names *lifetimeNames
	// members is the whole set if names is nil. Otherwise it is all from the last
	// known place on, and so has exactly one member unless their number has changed.
	members *redis.ZSliceCmd
	shorter []keyAndMaxAge
	scores  *redis.FloatSliceCmd // of the shorter ones
}

func (r lifetimesRead) err() error { return cmp.Or(r.members.Err(), r.scores.Err()) }

// readLifetimes takes the names from the shard, so that they are forgotten if the pipeline fails.
func (s *shard) readLifetimes(ctx context.Context, pipe redis.Pipeliner, claims, writing []*store.Claim) lifetimesRead {
	r := lifetimesRead{names: s.lifetimeNames, scores: &redis.FloatSliceCmd{}}
	s.lifetimeNames = nil
	span := &redis.ZRangeBy{Min: "-inf", Max: "+inf"}
	if r.names == nil {
		r.members = pipe.ZRangeByScoreWithScores(ctx, s.lifetimesKey, span)
		return r
	}

	for _, c := range writing {
		r.names.add(lifetimeOf(c))
	}
	// ZCARD would be simpler, but a user whose ACL follows the manual may not send it.
	span.Offset, span.Count = int64(max(0, r.names.count-1)), 2
	r.members = pipe.ZRangeByScoreWithScores(ctx, s.lifetimesKey, span)

	var members []string
	for _, c := range claims {
		own := lifetimeOf(c)
		for _, maxAge := range r.names.bySigner[own.signer] {
			l := keyAndMaxAge{own.signer, maxAge}
			if maxAge < own.maxAge && !slices.Contains(r.shorter, l) {
				r.shorter = append(r.shorter, l)
				members = append(members, l.member())
			}
		}
	}
	if members != nil {
		r.scores = pipe.ZMScore(ctx, s.lifetimesKey, members...)
	}
	return r
}

// takeLifetimes gives all the lifetimes that matter to the pipeline's claims, unless areKnown is false.
func (s *shard) takeLifetimes(r lifetimesRead, nothingLost bool) (found lifetimes, areKnown bool) {
	if r.names == nil {
		found = parseLifetimes(r.members.Val())
		names := found.names()
		if nothingLost && names.count == len(r.members.Val()) {
			s.lifetimeNames = names
		}
		return found, true
	}

	if !nothingLost || len(r.members.Val()) != min(r.names.count, 1) {
		return nil, false
	}
	s.lifetimeNames = r.names
	found = make(lifetimes, len(r.shorter))
	for i, newest := range r.scores.Val() {
		found[r.shorter[i]] = int64(newest)
	}
	return found, true
}

// names leaves out a member that oncegate cannot have written. It could not be asked for by its name.
func (l lifetimes) names() *lifetimeNames {
	names := &lifetimeNames{bySigner: map[string][]time.Duration{}}
	for lifetime := range l {
		if lifetime.maxAge > 0 {
			names.add(lifetime)
		}
	}
	return names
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
