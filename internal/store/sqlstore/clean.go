package sqlstore

import (
	"context"
	"database/sql"
	"time"
)

const (
	cleanBatch = 500
	cleanPause = 5 * time.Millisecond // lets another process take the write lock
)

// Clean deletes the rows that expired before a time, in small batches so that claims go on between them.
func (s *Store) Clean(ctx context.Context, before time.Time) (total int64, err error) {
	for {
		var deleted int64
		err := s.transact(ctx, func(tx *sql.Tx) (err error) {
			deleted, err = affected(tx.ExecContext(ctx, `
				DELETE FROM oncegate_uses WHERE token_id IN
				(SELECT token_id FROM oncegate_uses WHERE expires_at < $1 LIMIT $2)`, before.UnixMilli(), cleanBatch))
			return err
		})
		if err != nil {
			return total, err
		}
		if total += deleted; deleted < cleanBatch {
			return total, nil
		}
		time.Sleep(cleanPause)
	}
}
