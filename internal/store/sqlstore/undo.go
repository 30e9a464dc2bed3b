package sqlstore

import (
	"context"

	"oncegate/internal/store"
)

// targetUndone is a cutoff that refuses nothing. It has the latest time of issue of any
// token whose row was undone, so that no sidecar takes the missing row for a loss.
const targetUndone = "undone"

// mostUncounted bounds the rows that one token can leave in the history while the application is down.
const mostUncounted = 100

// Undo takes a use's row out of the way, and returns its nonce to the registry. The row of a claim that
// failed is deleted. That of a released use stays in the history, with a number below 0.
func (s *Store) Undo(ctx context.Context, use store.Claim) (undone store.Undone, err error) {
	if s.RegistryTable != "" && use.Release.Reason == "" {
		return store.NotThisUse, nil // During the stall, the application may have set used to cancel the link, and nothing would show that.
	}
	select { // One at a time, so that a backlog of these does not keep new claims waiting.
	case s.undoing <- struct{}{}:
		defer func() { <-s.undoing }()
	case <-ctx.Done():
		return undone, ctx.Err()
	}
	err = s.transact(ctx, true, func(run runner) (err error) {
		c := &claim{Claim: use}
		if undone, err = findUse(run, c); err != nil || undone != store.Erased {
			return err
		}
		queries := removeUse(c)
		if c.number > 1 { // A later use may have been the last, and now is not.
			queries = append(queries, query{sql: `UPDATE oncegate_uses SET is_last = FALSE WHERE token_id = $1 AND is_last`, args: []any{c.TokenID}})
		}
		if c.Nonce != "" {
			queries = append(queries, s.returnNonce(c))
		}
		return run(queries...)
	})
	return undone, err
}

// findUse says what Undo can do, and gives the claim its row's number and nonce. Its UPDATE
// changes nothing, and makes any other release of that row wait until this one has ended.
func findUse(run runner, c *claim) (store.Undone, error) {
	match, args := `attempt = $2 AND used_at = $3`, []any{c.TokenID, c.attempt(), c.Now.UnixMilli()}
	if c.Release.Most > 0 {
		match, args = `secret = $2`, []any{c.TokenID, c.Secret}
	}
	var found, kept, spent bool
	var releases int
	err := run(
		query{sql: `SELECT 1 FROM ` + standing + ` AND (attempt = $2 OR $3)`, args: []any{c.TokenID, c.attempt(), c.Release.Most > 0}, row: into(&spent)},
		query{
			sql: `UPDATE oncegate_uses SET kept = kept WHERE token_id = $1 AND number > 0 AND ` + match + `
				RETURNING number, COALESCE(nonce, ''), kept IS TRUE`,
			args: args, row: into(&found, &c.number, &c.Nonce, &kept),
		},
		query{
			sql:  `SELECT COUNT(*) FROM oncegate_uses WHERE token_id = $1 AND number < 0 AND secret IS NOT NULL`,
			args: args[:1], row: into(new(bool), &releases),
		})
	switch {
	case !found && !spent:
		return store.NoMarker, err
	case !found, kept && c.Release.Most == 0: // Only a gateway's repeat of the same use can have passed on a row with a secret.
		return store.NotThisUse, err
	case c.Release.Most > 0 && releases >= c.Release.Most:
		return store.TooManyReleases, err
	}
	return store.Erased, err
}

// removeUse leaves a released row its secret only if the release counts towards max_releases.
func removeUse(c *claim) []query {
	row := []any{c.TokenID, c.number}
	if c.Release.Reason == "" {
		return []query{
			{sql: `DELETE FROM oncegate_uses WHERE token_id = $1 AND number = $2`, args: row},
			raiseCutoff(c.Signer, targetUndone, c.IssuedAt.UnixMilli()),
		}
	}
	return []query{
		{
			sql: `UPDATE oncegate_uses SET released = $3, secret = CASE WHEN $4 THEN secret END,
				number = (SELECT COALESCE(MIN(number), 0) - 1 FROM oncegate_uses WHERE token_id = $1 AND number < 0)
				WHERE token_id = $1 AND number = $2`,
			args: append(row, c.Release.Reason, c.Release.Most > 0),
		},
		{sql: `DELETE FROM oncegate_uses WHERE token_id = $1 AND number < $2 AND secret IS NULL`, args: []any{c.TokenID, -mostUncounted}},
	}
}
