package redisstore

import (
	"context"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/store"
)

// undoScript erases the marker of a first use. An undo that counts, and is not late, ignores the key that keepMarker
// sets: a marker with a secret allows a single use, so only a gateway's repeat of that use has passed on it.
// The undo of a turn ignores it too: nothing passes on a turn's marker, so that key is left from an earlier use.
// A restore compares only the marker's time, without that time's first digit, and its attempt.
const undoScript = `
local key, kept, terms, releases = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local own, secret, counts, most, ttl = ARGV[1], ARGV[2], ARGV[3] == '1', tonumber(ARGV[4]), ARGV[5]
local isTurn, leavesNothing, ended = ARGV[6] == '1', ARGV[7] == '1', KEYS[5]
local restores, isLate = ARGV[8] == '1', ARGV[9] == '1'
local marker = redis.call('GET', key)
if not marker then return 'absent' end
if restores then
  if string.sub(marker, 3, #own) ~= string.sub(own, 3) then return 'taken' end
elseif counts then
  if secret == '' or #marker ~= #own or string.sub(marker, -#secret) ~= secret then return 'taken' end
  if isLate and redis.call('GET', kept) then return 'taken' end
else
  if marker ~= own or (not isTurn and redis.call('GET', kept)) then return 'taken' end
end
if leavesNothing or restores then
  redis.call('DEL', kept, ended)
elseif counts then
  local count = tonumber(redis.call('GET', releases) or 0)
  if count >= most then return 'too many' end
  redis.call('SET', releases, count + 1, 'PX', ttl)
end
redis.call('DEL', key, terms)
return 'erased'`

// undoReplies are those of undoScript, and of extraUseScript's action erase.
var undoReplies = map[any]store.Undone{
	"absent":   store.NoMarker,
	"erased":   store.Erased,
	"taken":    store.NotThisUse,
	"too many": store.TooManyReleases,
}

// Undo erases a marker. It is safe to repeat, since a later use's marker is never equal.
func (s *Store) Undo(ctx context.Context, u store.Undo) (undone store.Undone, err error) {
	err = s.onShardOf(ctx, u.Key, func(shard *shard) (err error) {
		undone, err = shard.undo(ctx, u)
		return err
	})
	return undone, err
}

func (s *shard) undo(ctx context.Context, u store.Undo) (store.Undone, error) {
	r, err := s.queue.Do(ctx, step{undo: &u})
	return r.undone, err
}

func (s *shard) sendUndo(ctx context.Context, pipe redis.Pipeliner, u *store.Undo) *redis.Cmd {
	if u.IsExtraUse {
		return s.sendExtraUseUndo(ctx, pipe, u.Marker)
	}
	keys := []string{u.Key}
	for _, name := range []string{"kept", "terms", "releases", "ended"} {
		keys = append(keys, s.beside(u.Key, name))
	}
	return pipe.Eval(ctx, undoScript, keys,
		markerValue(u.Marker), u.Secret, u.Reason.Counts(), u.MaxReleases, u.CountFor.Milliseconds(),
		u.Kind == store.Turn, u.LeavesNothing, u.Reason == store.Restored, u.IsLate)
}
