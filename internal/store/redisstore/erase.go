package redisstore

import (
	"context"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// eraseScript is store.Backend's Undo for a first use. A release by receipt ignores the key that keepMarker
// sets: a marker with a secret allows a single use, so only a gateway's repeat of that same use has passed on it.
const eraseScript = `
local key, kept, terms, releases = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local own, secret, most, ttl = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local marker = redis.call('GET', key)
if not marker then return 'absent' end
if most == 0 then
  if marker ~= own or redis.call('GET', kept) then return 'taken' end
else
  if secret == '' or #marker ~= #own or string.sub(marker, -#secret) ~= secret then return 'taken' end
  local count = tonumber(redis.call('GET', releases) or 0)
  if count >= most then return 'too many' end
  redis.call('SET', releases, count + 1, 'PX', ttl)
end
redis.call('DEL', key, terms)
return 'erased'`

var erasures = map[any]store.Undone{
	"absent": store.NoMarker, "erased": store.Erased, "taken": store.NotThisUse, "too many": store.TooManyReleases,
}

func (s *shard) sendErasure(ctx context.Context, pipe redis.Pipeliner, c *store.Claim) redis.Cmder {
	return pipe.Eval(ctx, eraseScript, []string{c.Key, s.beside(c, "kept"), s.beside(c, "terms"), s.beside(c, "releases")},
		markerValue(c), c.Secret, c.Release.Most, c.TTL.Milliseconds())
}
