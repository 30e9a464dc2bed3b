package sqlstore

import (
	"context"

	"oncegate/internal/store"
)

// targetUndone is a cutoff that refuses nothing. It has the latest time of issue of any
// token whose row was undone, so that no sidecar takes the missing row for a loss.
const targetUndone = "undone"

// Undo deletes the row of a claim that failed, and returns its nonce to the registry.
func (s *Store) Undo(ctx context.Context, failed store.Claim) (settled bool, err error) {
	if s.RegistryTable != "" { // The application may have set used meanwhile, to cancel the link, and nothing would show that.
		return true, nil
	}
	select { // One at a time, so that a backlog of these does not keep new claims waiting.
	case s.undoing <- struct{}{}:
		defer func() { <-s.undoing }()
	case <-ctx.Done():
		return false, ctx.Err()
	}
	err = s.transact(ctx, true, func(run runner) error {
		c := &claim{Claim: failed}
		var found, deleted bool
		args := []any{c.TokenID, c.attempt(), c.Now.UnixMilli()}
		err := run(
			query{sql: `SELECT 1 FROM oncegate_uses WHERE token_id = $1 AND attempt = $2`, args: args[:2], row: into(&found)},
			query{
				sql:  `DELETE FROM oncegate_uses WHERE token_id = $1 AND attempt = $2 AND used_at = $3 AND kept IS NOT TRUE RETURNING number`,
				args: args, row: into(&deleted, &c.number),
			})
		undone := raiseCutoff(c.Signer, targetUndone, c.IssuedAt.UnixMilli())
		switch settled = found || deleted; {
		case err != nil || !deleted:
			return err
		case c.number > 1: // A later use may have been the last, and now is not.
			return run(query{sql: `UPDATE oncegate_uses SET is_last = FALSE WHERE token_id = $1 AND is_last`, args: args[:1]})
		case c.Nonce != "":
			return run(s.returnNonce(c), undone)
		}
		return run(undone)
	})
	return settled, err
}
