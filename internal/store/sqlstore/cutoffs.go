package sqlstore

import (
	"context"
	"slices"

	"oncegate/internal/store"
)

// Revoke sets the cutoffs, and folds away some of those whose tokens have expired.
func (s *Store) Revoke(ctx context.Context, r store.Revocation) error {
	return s.transact(ctx, true, func(run runner) error {
		var queries []query
		for _, signer := range slices.Sorted(slices.Values(r.Signers)) {
			queries = append(queries,
				raiseCutoff(signer, store.TargetForgotten, r.Expired.UnixMilli()),
				raiseCutoff(signer, r.Target, r.Through.UnixMilli()),
				query{
					sql: `DELETE FROM oncegate_cutoffs WHERE signer = $1 AND target IN
						(SELECT target FROM oncegate_cutoffs WHERE through < $2 AND signer || '' = $1 LIMIT $3)`, // by the index of through
					args: []any{signer, r.Expired.UnixMilli(), cleanBatch},
				})
		}
		return run(queries...)
	})
}

func raiseCutoff(signer, target string, through int64) query {
	return query{
		sql: `INSERT INTO oncegate_cutoffs (signer, target, through) VALUES ($1, $2, $3)
			ON CONFLICT (signer, target) DO UPDATE SET through = excluded.through WHERE oncegate_cutoffs.through < excluded.through`,
		args: []any{signer, target, through},
	}
}

func readCutoffs(c *claim) query {
	args := []any{c.Signer, "", "", "", "", ""}
	for i, target := range c.Targets() {
		args[1+i] = target
	}
	return query{
		sql:  `SELECT target, through FROM oncegate_cutoffs WHERE signer = $1 AND target IN ($2, $3, $4, $5, $6)`,
		args: args,
		row: func(scan func(...any) error) error {
			var target string
			var through int64
			err := scan(&target, &through)
			c.cutoffs.Apply(c.Claim, target, through)
			return err
		},
	}
}
