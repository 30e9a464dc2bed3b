package sqlstore

import "fmt"

// migrations[n] takes the tables from format version n to n+1. A released one never changes.
// Times are Unix milliseconds.
var migrations = [][]string{{
	`CREATE TABLE oncegate_schema (version INTEGER PRIMARY KEY)`,

	// Both the blacklist and the history. number is 1 for a token's first use.
	`CREATE TABLE oncegate_uses (
		token_id    TEXT NOT NULL,
		number      INTEGER NOT NULL,
		attempt     BIGINT NOT NULL,
		policy      TEXT NOT NULL,
		signer      TEXT NOT NULL,
		subject     TEXT NOT NULL,
		subject_key TEXT NOT NULL,
		issued_at   BIGINT NOT NULL,
		used_at     BIGINT NOT NULL,
		expires_at  BIGINT NOT NULL,
		PRIMARY KEY (token_id, number))`,
	`CREATE INDEX oncegate_uses_by_expiry ON oncegate_uses (policy, expires_at)`,
	`CREATE INDEX oncegate_uses_by_subject ON oncegate_uses (subject_key, policy, used_at, token_id, number)`,

	`CREATE TABLE oncegate_registry (
		nonce      TEXT PRIMARY KEY,
		user_id    TEXT NOT NULL,
		used       BOOLEAN NOT NULL,
		policy     TEXT NOT NULL,
		issued_at  BIGINT NOT NULL,
		expires_at BIGINT NOT NULL)`,
	`CREATE INDEX oncegate_registry_by_expiry ON oncegate_registry (policy, expires_at)`,

	// Revocations, and the newest token of each signer whose record was deleted.
	`CREATE TABLE oncegate_cutoffs (
		signer  TEXT NOT NULL,
		target  TEXT NOT NULL,
		through BIGINT NOT NULL,
		PRIMARY KEY (signer, target))`,
	`CREATE INDEX oncegate_cutoffs_by_age ON oncegate_cutoffs (through)`,
}}

// prepare runs in a store's first transaction.
func (s *Store) prepare(run runner) error {
	if err := s.migrate(run); err != nil {
		return fmt.Errorf("oncegate's own tables: %w", err)
	}
	return s.checkRegistryTable(run)
}

// migrate keeps the version in a table of its own, since the database may be the application's.
func (s *Store) migrate(run runner) error {
	var exists bool
	var version int
	err := run(query{sql: s.lockSchema}, query{sql: s.hasSchema, row: into(&exists)})
	if err == nil && exists {
		err = run(query{sql: `SELECT MAX(version) FROM oncegate_schema`, row: into(&exists, &version)})
	}
	if version > len(migrations) {
		return fmt.Errorf("they have format version %d, and this oncegate reads up to %d: upgrade it", version, len(migrations))
	}
	for ; err == nil && version < len(migrations); version++ {
		for _, statement := range migrations[version] { // one by one, since each may need the one before
			if err := run(query{sql: statement}); err != nil {
				return err
			}
		}
		err = run(query{sql: `INSERT INTO oncegate_schema VALUES ($1)`, args: []any{version + 1}})
	}
	return err
}
