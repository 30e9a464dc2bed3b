package sqlstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"oncegate/internal/store"
)

const (
	cleanBatch   = 500
	cleanTimeout = 30 * time.Second // for one batch
)

// Clean deletes a policy's rows from oncegate's own tables. A row goes once its token's expiry is
// older than history, both under the max_age that it was written with and under today's.
func (s *Store) Clean(ctx context.Context, r store.Retention) (int64, error) {
	err := s.cleanAnswers(ctx, r.Now)
	if err != nil {
		return 0, err
	}
	uses, err := s.cleanTable(ctx, r, "oncegate_uses", "token_id, number", "signer")
	if err != nil {
		return uses, err
	}
	nonces, err := s.cleanTable(ctx, r, "oncegate_registry", "nonce", "''") // a nonce with no row never passes
	return uses + nonces, err
}

// cleanAnswers only frees room, since an inquiry does not read an answer that has run out.
func (s *Store) cleanAnswers(ctx context.Context, now time.Time) error {
	const old = `SELECT id FROM oncegate_answers WHERE expires_at <= $1 LIMIT $2`
	args := []any{now.UnixMilli(), cleanBatch}
	_, err := s.deleteOld(ctx, query{sql: old, args: args}, func(run runner) (_ int64, more bool, err error) {
		err = run(query{
			sql:     `DELETE FROM oncegate_answers WHERE id IN (` + old + s.skipLocked + `)`,
			args:    args,
			changed: &more,
		})
		return 0, more, err
	})
	return err
}

func (s *Store) cleanTable(ctx context.Context, r store.Retention, table, key, signer string) (int64, error) {
	old := `SELECT ` + key + ` FROM ` + table + `
		WHERE policy = $1 AND expires_at < $2 AND issued_at < $3 ORDER BY expires_at LIMIT $4`
	args := []any{r.Policy, r.ExpiredBefore.UnixMilli(), r.IssuedBefore.UnixMilli(), cleanBatch}
	return s.deleteOld(ctx, query{sql: old, args: args}, func(run runner) (deleted int64, more bool, err error) {
		deleted, err = forget(run, query{
			sql: `DELETE FROM ` + table + ` WHERE (` + key + `) IN (` + old + s.skipLocked + `)
				RETURNING ` + signer + `, issued_at`,
			args: args,
		})
		return deleted, deleted == cleanBatch, err
	})
}

// deleteOld looks for old rows before each batch. Most of the time there are none, and then no write lock is taken.
func (s *Store) deleteOld(
	ctx context.Context,
	old query,
	deleteBatch func(runner) (deleted int64, more bool, err error),
) (int64, error) {
	return inBatches(ctx, func(ctx context.Context) (deleted int64, more bool, err error) {
		var some bool
		old.row = into(&some)
		err = s.transact(ctx, false, func(run runner) error { return run(old) })
		if err != nil || !some {
			return 0, false, err
		}
		err = s.transact(ctx, true, func(run runner) (err error) {
			deleted, more, err = deleteBatch(run)
			return err
		})
		return deleted, more, err
	})
}

// forget runs a DELETE that returns signers and times of issue, and moves their cutoffs past those.
func forget(run runner, deletion query) (deleted int64, err error) {
	newest := map[string]int64{}
	deletion.row = func(scan func(...any) error) error {
		var signer string
		var issuedAt int64
		err := scan(&signer, &issuedAt)
		deleted, newest[signer] = deleted+1, max(newest[signer], issuedAt)
		return err
	}
	err = run(deletion)
	if err != nil {
		return 0, err
	}
	delete(newest, "")
	var raises []query
	for _, signer := range slices.Sorted(maps.Keys(newest)) {
		raises = append(raises, raiseCutoff(signer, store.TargetForgotten, newest[signer]))
	}
	return deleted, run(raises...)
}

// inBatches rests for as long as each batch took, so that claims get their turn.
func inBatches(
	ctx context.Context,
	batch func(context.Context) (deleted int64, more bool, err error),
) (total int64, err error) {
	for {
		start := time.Now()
		bounded, cancel := context.WithTimeout(ctx, cleanTimeout)
		deleted, more, err := batch(bounded)
		cancel()
		if err != nil {
			return total, err
		}
		total += deleted
		if !more {
			return total, nil
		}
		time.Sleep(min(time.Since(start), 100*time.Millisecond))
	}
}
