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

// parseMarker says what an existing marker means for a claim. Any value means spent,
// whoever wrote it, unless this same attempt did.
func parseMarker(value string, c *store.Claim) store.Outcome {
	if len(value) != markerLength || value[0] != '1' {
		return store.Outcome{State: store.Spent}
	}
	millis, err := strconv.ParseInt(value[1:attemptStart], 10, 64)
	if err != nil {
		return store.Outcome{State: store.Spent}
	}
	if value[attemptStart:] == markerValue(c)[attemptStart:] {
		return store.Outcome{State: store.Fresh}
	}
	return store.Outcome{State: store.Spent, FirstUse: time.UnixMilli(millis)}
}

// action is what a step does to a marker.
type action int

const (
	noAction action = iota
	writeMarker
	readMarker
	eraseMarker
)

const eraseIfOurs = `if redis.call('GET', KEYS[1]) == ARGV[1] then return redis.call('DEL', KEYS[1]) end return 0`

func (st step) command(ctx context.Context, s *shard, pipe redis.Pipeliner) redis.Cmder {
	if st.custom != nil {
		return st.custom(ctx, s, pipe)
	}
	if st.claim != nil && st.claim.Further > 0 {
		return st.furtherCommand(ctx, pipe)
	}
	switch c := st.claim; st.action {
	case writeMarker:
		return pipe.SetNX(ctx, c.Key, markerValue(c), c.TTL)
	case readMarker:
		return pipe.Get(ctx, c.Key)
	case eraseMarker:
		return pipe.Eval(ctx, eraseIfOurs, []string{c.Key}, markerValue(c))
	}
	return nil
}

// result puts what the step's command returned into r.
func (st step) result(cmd redis.Cmder, r *reply) error {
	if st.custom != nil {
		return cmd.Err()
	}
	if st.claim != nil && st.claim.Further > 0 {
		return r.readFurther(cmd)
	}
	switch cmd := cmd.(type) {
	case *redis.BoolCmd:
		r.written = cmd.Val()
		return cmd.Err()
	case *redis.StringCmd:
		switch value, err := cmd.Result(); {
		case err == nil, redis.HasErrorPrefix(err, "WRONGTYPE"):
			r.found = parseMarker(value, st.claim)
		case !errors.Is(err, redis.Nil):
			return err
		}
	}
	return nil
}
