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
			const expired = `SELECT token_id, signer, issued_at FROM oncegate_uses WHERE expires_at < $1 ORDER BY expires_at, token_id LIMIT $2`
			if _, err := tx.ExecContext(ctx, `
				INSERT INTO oncegate_forgotten SELECT signer, MAX(issued_at) FROM (`+expired+`) WHERE true GROUP BY signer
				ON CONFLICT (signer) DO UPDATE SET issued_at = MAX(issued_at, excluded.issued_at)`, before.UnixMilli(), cleanBatch); err != nil {
				return err
			}
			deleted, err = affected(tx.ExecContext(ctx,
				`DELETE FROM oncegate_uses WHERE token_id IN (SELECT token_id FROM (`+expired+`))`, before.UnixMilli(), cleanBatch))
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
