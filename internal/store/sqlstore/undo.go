package sqlstore

import (
	"context"

	"oncegate/internal/store"
)

// Undo deletes the row of a claim that failed, and returns its nonce to the registry.
func (s *Store) Undo(ctx context.Context, failed store.Claim) (settled bool, err error) {
	err = s.inTurn(ctx, func() error {
		if s.memory != nil && s.memory.Marker.TokenID == failed.TokenID { // Its absence would look like a loss.
			next := *s.memory
			next.Marker = marker{}
			if err := s.remember(next); err != nil {
				return err
			}
		}
		return s.transact(ctx, true, func(run runner) error {
			c := &claim{Claim: failed}
			var deleted bool
			args := []any{c.TokenID, c.attempt(), c.Now.UnixMilli()}
			settled = false
			err := run(
				query{sql: `SELECT 1 FROM oncegate_uses WHERE token_id = $1 AND attempt = $2`, args: args[:2], row: into(&settled)},
				query{
					sql:  `DELETE FROM oncegate_uses WHERE token_id = $1 AND attempt = $2 AND used_at = $3 AND kept IS NOT TRUE RETURNING number`,
					args: args, row: into(&deleted, &c.number),
				})
			switch settled = settled || deleted; {
			case err != nil || !deleted:
				return err
			case c.number > 1: // A later use may have been the last, and now is not.
				return run(query{sql: `UPDATE oncegate_uses SET is_last = FALSE WHERE token_id = $1 AND is_last`, args: args[:1]})
			case c.Nonce != "":
				return run(s.returnNonce(c))
			}
			return nil
		})
	})
	return settled, err
}
