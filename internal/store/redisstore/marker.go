package redisstore

import (
	"context"
	"errors"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// A marker's value is a decimal integer, which Django's cache reads as it is: the format
// version 1, the time of use in Unix milliseconds (13 digits), and the attempt (20 digits).
const (
	attemptStart = 1 + 13
	markerLength = attemptStart + 20
)

// action is what a claim does to its marker in one pipeline.
type action int

const (
	noAction action = iota
	writeMarker
	readMarker
	eraseMarker
)

// markerState is what an action found.
type markerState int

const (
	markerUnread  markerState = iota // a write found a marker there, and SET NX does not say whose
	markerAbsent                     // a read found none
	markerCreated                    // a write created it
	markerOurs                       // this same attempt wrote it earlier
	markerTaken                      // another attempt, or another program, wrote it
)

const eraseIfOurs = `if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0`

func markerCommand(ctx context.Context, pipe redis.Pipeliner, a action, c *store.Claim) redis.Cmder {
	switch {
	case c.ExtraUses > 0:
		return extraUseCommand(ctx, pipe, a, c)
	case a == writeMarker:
		return pipe.SetNX(ctx, c.Key, markerValue(c), c.TTL)
	case a == eraseMarker:
		return pipe.Eval(ctx, eraseIfOurs, []string{c.Key}, markerValue(c))
	}
	return pipe.Get(ctx, c.Key)
}

// takeMarker puts the result of a markerCommand into the reply.
func (r *reply) takeMarker(cmd redis.Cmder, c *store.Claim) error {
	switch cmd := cmd.(type) {
	case *redis.BoolCmd:
		if cmd.Val() {
			r.marker = markerCreated
		}
	case *redis.Cmd:
		r.marker = extraUseStates[cmd.Val()]
	case *redis.StringCmd:
		if errors.Is(cmd.Err(), redis.Nil) {
			r.marker = markerAbsent
			return nil
		}
		if cmd.Err() == nil || redis.HasErrorPrefix(cmd.Err(), "WRONGTYPE") {
			r.marker, r.firstUse = parseMarker(cmd.Val(), c)
			return nil
		}
	}
	return cmd.Err()
}

func markerValue(c *store.Claim) string {
	value := [markerLength]byte{'1'}
	putDigits(value[1:attemptStart], uint64(max(0, c.Now.UnixMilli())))
	putDigits(value[attemptStart:], c.Attempt)
	return string(value[:])
}

func putDigits(digits []byte, n uint64) {
	for i := len(digits) - 1; i >= 0; i, n = i-1, n/10 {
		digits[i] = '0' + byte(n%10)
	}
}

// parseMarker takes any value to mean that the token is spent, unless this same attempt wrote it.
func parseMarker(value string, c *store.Claim) (state markerState, firstUse time.Time) {
	if len(value) != markerLength || value[0] != '1' {
		return markerTaken, firstUse
	}
	millis, err := strconv.ParseInt(value[1:attemptStart], 10, 64)
	switch {
	case err != nil:
		return markerTaken, firstUse
	case value[attemptStart:] == markerValue(c)[attemptStart:]:
		return markerOurs, firstUse
	}
	return markerTaken, time.UnixMilli(millis)
}

// With max_uses, the uses after the first are a set of attempts, which a claim treats like a marker.
// This script counts and adds in one step. Its arguments are the attempt, the most members that the
// set may have, and the set's lifetime in milliseconds, which is 0 for a read.
const extraUseScript = `
if redis.call('SISMEMBER', KEYS[1], ARGV[1]) == 1 then return 'ours' end
if redis.call('SCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 'full' end
if ARGV[3] == '0' then return 'free' end
redis.call('SADD', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return 'written'`

var extraUseStates = map[any]markerState{"ours": markerOurs, "full": markerTaken, "free": markerAbsent, "written": markerCreated}

func extraUseCommand(ctx context.Context, pipe redis.Pipeliner, a action, c *store.Claim) redis.Cmder {
	attempt, ttl := strconv.FormatUint(c.Attempt, 10), int64(0)
	switch a {
	case eraseMarker:
		return pipe.SRem(ctx, c.Key, attempt)
	case writeMarker:
		ttl = c.TTL.Milliseconds()
	}
	return pipe.Eval(ctx, extraUseScript, []string{c.Key}, attempt, c.ExtraUses, ttl)
}
