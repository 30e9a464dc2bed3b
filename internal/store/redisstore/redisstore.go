// Package redisstore spends a token with one SET NX.
package redisstore

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"oncegate/internal/batch"
	"oncegate/internal/store"
)

type call = batch.Call[store.Claim, store.Outcome]

// Store is a blacklist in Redis.
type Store struct {
	client *redis.Client
	queue  *batch.Queue[store.Claim, store.Outcome]
}

// Open does not connect, so it works while Redis is down.
func Open(a Address) *Store {
	s := &Store{client: redis.NewClient(&redis.Options{
		Addr: a.host, DB: a.db, Username: a.username, Password: a.password,
		// The caller's deadline is the only one. go-redis ignores it unless told.
		ContextTimeoutEnabled: true, ReadTimeout: -1, WriteTimeout: -1,
		DialerRetries: 1, Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})}
	s.queue = batch.New(s.run)
	return s
}

// Claim spends a token, or peeks at it.
func (s *Store) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.queue.Do(ctx, c)
}

// Ping reports whether Redis answers.
func (s *Store) Ping(ctx context.Context) error {
	return s.client.Ping(ctx).Err()
}

// Close ends the connections.
func (s *Store) Close() error {
	s.queue.Close()
	return s.client.Close()
}

func (s *Store) run(ctx context.Context, calls []*call) error {
	pipe := s.client.Pipeline()
	sets := make([]*redis.BoolCmd, len(calls))
	for i, c := range calls {
		if !c.In.Peek {
			sets[i] = pipe.SetNX(ctx, c.In.Key, markerValue(c.In), c.In.TTL)
		}
	}
	if _, err := pipe.Exec(ctx); err != nil {
		return err
	}
	// go-redis sends a pipeline again when its reply is lost, so a marker that was
	// already there may be our own.
	gets := map[*call]*redis.StringCmd{}
	for i, c := range calls {
		if sets[i] != nil && sets[i].Val() {
			c.Out.State = store.Fresh
		} else {
			gets[c] = pipe.Get(ctx, c.In.Key)
		}
	}
	_, _ = pipe.Exec(ctx) // each command holds its own error
	for c, get := range gets {
		switch {
		case get.Err() == nil:
			c.Out = readMarker(get.Val(), c.In)
		case redis.HasErrorPrefix(get.Err(), "WRONGTYPE"):
			c.Out.State = store.Spent
		case errors.Is(get.Err(), redis.Nil) && c.In.Peek:
			c.Out.State = store.Fresh
		default:
			c.Err = get.Err()
		}
	}
	return nil
}

// go-redis would print each failed dial. Its errors reach the caller, who logs them.
func init() { logging.Disable() }
