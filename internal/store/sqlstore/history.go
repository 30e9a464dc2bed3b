package sqlstore

import (
	"context"
	"math"
	"time"

	"oncegate/internal/store"
)

// History returns a page of uses, newest first. It seeks to the page, so each costs the same.
func (s *Store) History(ctx context.Context, q store.HistoryQuery) (uses []store.Use, err error) {
	column, value := "token_id", q.TokenID
	if q.TokenID == "" {
		column, value = "subject_key", store.TargetSubject(q.Subject)
	}
	before := int64(math.MaxInt64)
	if !q.After.UsedAt.IsZero() {
		before = q.After.UsedAt.UnixMilli()
	}
	err = s.transact(ctx, false, func(run runner) error {
		uses = []store.Use{}
		return run(query{
			sql: `SELECT token_id, number, subject, used_at, COALESCE(released, '') FROM oncegate_uses
				WHERE ` + column + ` = $1 AND policy = $2 AND (used_at, token_id, number) < ($3, $4, $5)
				ORDER BY used_at DESC, token_id DESC, number DESC LIMIT $6`,
			args: []any{value, q.Policy, before, q.After.TokenID, q.After.Number, q.Limit},
			row: func(scan func(...any) error) error {
				var use store.Use
				var usedAt int64
				var reason string
				err := scan(&use.TokenID, &use.Number, &use.Subject, &usedAt, &reason)
				use.UsedAt = time.UnixMilli(usedAt).UTC()
				use.Restored = reason == string(store.Restored)
				use.Released = use.Number < 0 && !use.Restored
				uses = append(uses, use)
				return err
			},
		})
	})
	return uses, err
}
