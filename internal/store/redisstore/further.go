package redisstore

import (
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// A token's further uses are a set of attempts, which stands in for a marker: it is fenced like one.
// A script counts and adds in one step, and takes an attempt that is sent twice for one use.
const furtherScript = `
if redis.call('SISMEMBER', KEYS[1], ARGV[1]) == 1 then return 'ours' end
if redis.call('SCARD', KEYS[1]) >= tonumber(ARGV[2]) then return 'full' end
if ARGV[3] == '0' then return 'free' end
redis.call('SADD', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], ARGV[3])
return 'written'`

func (st step) furtherCommand(ctx context.Context, pipe redis.Pipeliner) redis.Cmder {
	c, ttl := st.claim, int64(0)
	attempt := strconv.FormatUint(c.Attempt, 10)
	switch st.action {
	case eraseMarker:
		return pipe.SRem(ctx, c.Key, attempt)
	case writeMarker:
		ttl = c.TTL.Milliseconds()
	}
	return pipe.Eval(ctx, furtherScript, []string{c.Key}, attempt, c.Further, ttl)
}

func (r *reply) readFurther(cmd redis.Cmder) error {
	if script, ok := cmd.(*redis.Cmd); ok {
		r.written = script.Val() == "written"
		r.found.State = map[any]store.State{"ours": store.Fresh, "full": store.Spent}[script.Val()]
	}
	return cmd.Err()
}
