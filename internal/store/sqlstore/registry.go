package sqlstore

import (
	"context"
	"fmt"
	"strings"
	"time"

	"oncegate/internal/store"
)

const (
	firstNonce = "00000000-0000-0000-0000-000000000000"
	lastNonce  = "ffffffff-ffff-ffff-ffff-ffffffffffff"
	userAsText = `COALESCE(CAST(user_id AS TEXT), '')`
)

// registry is the table of nonces, quoted.
func (s *Store) registry() string {
	if s.RegistryTable == "" {
		return "oncegate_registry"
	}
	return `"` + strings.ReplaceAll(s.RegistryTable, `"`, `""`) + `"`
}

func (s *Store) checkRegistryTable(run runner) error {
	if s.RegistryTable == "" {
		return nil
	}
	err := run(
		query{sql: `SELECT user_id, nonce, created_at, used FROM ` + s.registry() + ` WHERE FALSE`},
		query{sql: `UPDATE ` + s.registry() + ` SET used = TRUE WHERE FALSE`},
	)
	if err != nil {
		return fmt.Errorf(
			"registry_table %s must exist, with the columns user_id, nonce, created_at and used: %w",
			s.registry(), err,
		)
	}
	return nil
}

// takeNonce is the one atomic statement that spends a registry's token.
func (s *Store) takeNonce(c *claim) []query {
	if c.Nonce == "" || c.Peek {
		return nil
	}
	// An UPDATE takes its rows in any order, so forMany first locks them in the order that every sidecar keeps.
	// The casts are for an application whose column is not of the type uuid.
	inOrder := `SELECT nonce FROM ` + s.registry() + `
		WHERE NOT used AND nonce = ANY ($1) ORDER BY nonce FOR NO KEY UPDATE`
	update := `UPDATE ` + s.registry() + ` SET used = TRUE WHERE NOT used AND nonce = `
	return []query{
		{
			sql: update + `$1 RETURNING ` + userAsText,
			forMany: update + `ANY (ARRAY(` + inOrder + `))
				RETURNING array_position((SELECT $1::text[]), lower(nonce::text)), ` + userAsText,
			args: []any{s.db.uuid(c.Nonce)},
			row:  into(&c.tookNonce, &c.Subject),
		},
	}
}

func (s *Store) readNonce(c *claim) []query {
	c.nonceExists = c.tookNonce
	if c.Nonce == "" || c.tookNonce {
		return nil
	}
	// A row that this claim could not take counts as used, whatever it says a moment later.
	return []query{{
		sql:  `SELECT ` + userAsText + `, (used IS NOT FALSE OR $2) FROM ` + s.registry() + ` WHERE nonce = $1`,
		args: []any{s.db.uuid(c.Nonce), !c.Peek}, row: into(&c.nonceExists, &c.Subject, &c.nonceUsed),
	}}
}

func (s *Store) returnNonce(nonce string) query {
	return query{
		sql:  `UPDATE ` + s.registry() + ` SET used = FALSE WHERE nonce = $1`,
		args: []any{s.db.uuid(nonce)},
	}
}

// Register inserts the unused row of a new token.
func (s *Store) Register(ctx context.Context, r store.Registration) error {
	insert := query{
		sql: `INSERT INTO oncegate_registry (nonce, user_id, used, policy, issued_at, expires_at)
			VALUES ($1, $2, FALSE, $3, $4, $5)`,
		args: []any{s.db.uuid(r.Nonce), r.Subject, r.Policy, r.IssuedAt.UnixMilli(), r.ExpiresAt.UnixMilli()},
	}
	if s.RegistryTable != "" {
		insert = query{
			sql:  `INSERT INTO ` + s.registry() + ` (nonce, user_id, used, created_at) VALUES ($1, $2, FALSE, $3)`,
			args: []any{s.db.uuid(r.Nonce), r.Subject, s.db.dateTime(r.IssuedAt)},
		}
	}
	if r.Subject != storable(r.Subject) {
		return fmt.Errorf("%w: it holds a NUL character, or is not UTF-8", store.ErrRejected)
	}
	err := s.transact(ctx, true, func(run runner) error { return run(insert) })
	if s.db.rejects(err) {
		return fmt.Errorf("%w: %w", store.ErrRejected, err)
	}
	return err
}

// PurgeRegistryTable deletes the application's rows that were created before a time. That column
// has no index, so it walks the index of the nonces, and each batch looks at a bounded number of rows.
func (s *Store) PurgeRegistryTable(ctx context.Context, before time.Time) (int64, error) {
	if s.RegistryTable == "" {
		return 0, nil
	}
	from := s.db.uuid(firstNonce)
	return inBatches(ctx, func(ctx context.Context) (deleted int64, more bool, err error) {
		to := s.db.uuid(lastNonce)
		err = s.transact(ctx, true, func(run runner) error {
			deleted = 0
			err := run(query{
				sql: `SELECT CAST(nonce AS TEXT) AS edge FROM ` + s.registry() + `
					WHERE nonce > $1 ORDER BY nonce LIMIT 1 OFFSET $2`,
				args: []any{from, cleanBatch},
				row:  into(&more, &to),
			})
			if err != nil {
				return err
			}
			return run(query{
				sql: `DELETE FROM ` + s.registry() + ` WHERE nonce >= $1 AND nonce <= $2
					AND (used AND created_at < $3 OR created_at < $4) RETURNING 1`,
				args: []any{from, to, s.db.dateTime(before), s.db.dateTime(before.Add(-s.zoneMargin))},
				row: func(func(...any) error) error {
					deleted++
					return nil
				},
			})
		})
		from = to
		return deleted, more, err
	})
}
