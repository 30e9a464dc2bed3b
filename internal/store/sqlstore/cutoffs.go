package sqlstore

import (
	"context"
	"slices"
	"strconv"

	"oncegate/internal/store"
)

// Revoke sets the cutoffs, and folds away some of those whose tokens have expired.
func (s *Store) Revoke(ctx context.Context, r store.Revocation) error {
	var queries []query
	for _, signer := range slices.Sorted(slices.Values(r.Signers)) {
		queries = append(queries, raiseCutoff(signer, store.TargetForgotten, r.Expired.UnixMilli()))
		for _, target := range r.Targets {
			queries = append(queries, raiseCutoff(signer, target, r.Through.UnixMilli()))
		}
		queries = append(queries, query{
			sql: `DELETE FROM oncegate_cutoffs WHERE signer = $1 AND target IN
				(SELECT target FROM oncegate_cutoffs WHERE through < $2 AND signer || '' = $1 LIMIT $3)`, // by the index of through
			args: []any{signer, r.Expired.UnixMilli(), cleanBatch},
		})
	}
	did := change{wrote: true, revocation: marker{Signer: r.Signers[0], IssuedAt: r.Expired.UnixMilli()}}
	return store.WaitOut(ctx, func() error {
		return s.guarded(ctx, true, func(run runner, _ *guard) (change, error) { return did, run(queries...) })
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
	args, places := []any{c.Signer}, ""
	for _, target := range c.Targets() {
		args = append(args, target)
		places += ", $" + strconv.Itoa(len(args))
	}
	return query{
		sql:  `SELECT target, through FROM oncegate_cutoffs WHERE signer = $1 AND target IN (` + places[2:] + `)`,
		args: args,
		row: func(scan func(...any) error) error {
			var target string
			var through int64
			err := scan(&target, &through)
			c.cutoffs.Apply(&c.Claim, target, through)
			return err
		},
	}
}
