package sqlstore

import (
	"context"
	"database/sql"
	"fmt"
)

// migrations[n] takes the tables from format version n to n+1. A released one never changes.
// Times are Unix milliseconds.
var migrations = []string{`
	CREATE TABLE oncegate_uses (
		token_id   TEXT PRIMARY KEY,
		attempt    BIGINT NOT NULL,
		signer     TEXT NOT NULL,
		subject    TEXT NOT NULL,
		issued_at  BIGINT NOT NULL,
		used_at    BIGINT NOT NULL,
		expires_at BIGINT NOT NULL
	);
	CREATE INDEX oncegate_uses_by_expiry ON oncegate_uses (expires_at);
	-- The newest token of each signing key whose row was deleted. A raised max_age must not revive it.
	CREATE TABLE oncegate_forgotten (
		signer    TEXT PRIMARY KEY,
		issued_at BIGINT NOT NULL
	);`,
}

// migrate keeps the version in a table of its own, since the database may be the application's.
func migrate(ctx context.Context, tx *sql.Tx) error {
	if _, err := tx.ExecContext(ctx, `CREATE TABLE IF NOT EXISTS oncegate_schema (version INTEGER PRIMARY KEY)`); err != nil {
		return err
	}
	var version int
	if err := tx.QueryRowContext(ctx, `SELECT COALESCE(MAX(version), 0) FROM oncegate_schema`).Scan(&version); err != nil {
		return err
	}
	if version > len(migrations) {
		return fmt.Errorf("the tables have format version %d, and this oncegate reads up to %d: upgrade it", version, len(migrations))
	}
	for ; version < len(migrations); version++ {
		if _, err := tx.ExecContext(ctx, migrations[version]); err != nil {
			return err
		}
		if _, err := tx.ExecContext(ctx, `INSERT INTO oncegate_schema VALUES ($1)`, version+1); err != nil {
			return err
		}
	}
	return nil
}
