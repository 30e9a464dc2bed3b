package redisstore

import (
	"context"
	"strconv"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// With max_uses, the uses after the first are a set of attempts, which a claim treats like a marker.
// A second set notes which claim added each attempt, which attempts are kept from erasure, and
// whether a use was the last that its policy allowed. This script does each action in one step.
const extraUseScript = `
local uses, notes = KEYS[1], KEYS[2]
local action, attempt, claim, most, ttl = ARGV[1], ARGV[2], ARGV[2] .. ':' .. ARGV[3], tonumber(ARGV[4]), ARGV[5]
local function noted(note) return redis.call('SISMEMBER', notes, note) == 1 end
local function note(text)
  redis.call('SADD', notes, text)
  redis.call('PEXPIRE', notes, ttl)
end

if action == 'erase' then
  if not noted(claim) then return 'absent' end
  if noted(attempt .. ':kept') then return 'taken' end
  redis.call('SREM', uses, attempt)
  redis.call('SREM', notes, claim, 'last')
  return 'erased'
end
if redis.call('SISMEMBER', uses, attempt) == 1 then
  if noted(claim) then return 'ours' end
  if action == 'keep' then note(attempt .. ':kept') end
  return 'repeated'
end
local count = redis.call('SCARD', uses)
if count >= most or noted('last') then return 'taken' end
if action ~= 'write' then return 'absent' end
note(claim)
if count + 1 == most then note('last') end
redis.call('SADD', uses, attempt)
redis.call('PEXPIRE', uses, ttl)
return 'created'`

var actionNames = map[action]string{writeMarker: "write", readMarker: "read", keepMarker: "keep"}

func (s *shard) sendExtraUse(ctx context.Context, pipe redis.Pipeliner, a action, c *store.Claim) redis.Cmder {
	keys := []string{c.Key, s.beside(c.Key, "notes")}
	attempt := strconv.FormatUint(c.Attempt, 10)
	return pipe.Eval(ctx, extraUseScript, keys,
		actionNames[a], attempt, c.Now.UnixMilli(), c.ExtraUses, c.TTL.Milliseconds())
}

func (s *shard) sendExtraUseUndo(ctx context.Context, pipe redis.Pipeliner, m store.Marker) *redis.Cmd {
	keys := []string{m.Key, s.beside(m.Key, "notes")}
	attempt := strconv.FormatUint(m.Attempt, 10)
	const unread = 0 // An erasure needs no limit and no lifetime.
	return pipe.Eval(ctx, extraUseScript, keys, "erase", attempt, m.UsedAt.UnixMilli(), unread, unread)
}
