package sqlstore

import (
	"context"
	"maps"
	"slices"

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
		// Joining '' to signer makes the database search by the index of through.
		queries = append(queries, query{
			sql: `DELETE FROM oncegate_cutoffs WHERE signer = $1 AND target IN
				(SELECT target FROM oncegate_cutoffs WHERE through < $2 AND signer || '' = $1 LIMIT $3)`,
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
			ON CONFLICT (signer, target) DO UPDATE SET through = excluded.through
			WHERE oncegate_cutoffs.through < excluded.through`,
		args: []any{signer, target, through},
	}
}

// readCutoffs has one query for each signing key, for the targets of all its claims. They have most of those in common.
func (s *Store) readCutoffs(claims []claim) (queries []query) {
	concerned := map[string]map[string][]*claim{} // by signer, and then by target
	for i := range claims {
		c := &claims[i]
		if concerned[c.Signer] == nil {
			concerned[c.Signer] = make(map[string][]*claim, 2*len(claims))
		}
		for _, target := range c.Targets() {
			concerned[c.Signer][target] = append(concerned[c.Signer][target], c)
		}
	}
	for signer, byTarget := range concerned {
		queries = append(queries, query{
			sql:  `SELECT target, through FROM oncegate_cutoffs WHERE signer = $1 AND target ` + s.inList,
			args: []any{signer, s.db.list(slices.Collect(maps.Keys(byTarget)))},
			row: func(scan func(...any) error) error {
				var target string
				var through int64
				err := scan(&target, &through)
				for _, c := range byTarget[target] {
					c.cutoffs.Apply(&c.Claim, target, through)
				}
				return err
			},
		})
	}
	return queries
}
