package sqlstore

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

// claim is a store.Claim on its way through the steps, with what each has found.
type claim struct {
	store.Claim
	answer *store.Outcome

	tookNonce, nonceExists, nonceUsed bool // the registry's row; tookNonce means that this claim set it to used
	inserted                          bool // this claim inserted a row into oncegate_uses
	number                            int  // that row's number, which is 1 for a first use
	cutoffs                           store.Cutoffs
	recorded                          bool // oncegate_uses already had a row, which gave the next two fields
	recordedAttempt, usedAt           int64
}

// claimAll keeps a row that the application has locked from failing the other claims of its batch.
func (s *Store) claimAll(ctx context.Context, calls []*batch.Call[store.Claim, store.Outcome]) error {
	err := s.claimTogether(ctx, calls)
	if !waitedTooLong(err) || len(calls) == 1 {
		return err
	}
	for i, call := range calls {
		call.Err = s.claimTogether(ctx, calls[i:i+1])
	}
	return nil
}

// claimTogether takes every claim through each step before the next step, so that a step is one round trip.
func (s *Store) claimTogether(ctx context.Context, calls []*batch.Call[store.Claim, store.Outcome]) error {
	// Every sidecar takes rows in the same order, so that two batches never wait for each other's rows.
	slices.SortStableFunc(calls, func(a, b *batch.Call[store.Claim, store.Outcome]) int {
		return cmp.Or(strings.Compare(a.In.Nonce, b.In.Nonce), strings.Compare(a.In.TokenID, b.In.TokenID))
	})
	writes := slices.ContainsFunc(calls, func(call *batch.Call[store.Claim, store.Outcome]) bool { return !call.In.Peek })
	return s.transact(ctx, writes, func(run runner) error {
		claims := make([]claim, len(calls))
		for i, call := range calls {
			call.Out = store.Outcome{} // this may be a second try
			claims[i] = claim{Claim: call.In, answer: &call.Out, number: 1}
		}
		var queries []query
		if s.registryTable != "" && s.shortWaits != "" {
			queries = []query{{sql: s.shortWaits}}
		}
		for _, step := range []func(*claim) []query{s.takeNonce, s.readNonce, insertUse, readUse, s.decide} {
			for i := range claims {
				queries = append(queries, step(&claims[i])...)
			}
			if err := run(queries...); err != nil {
				return err
			}
			queries = nil
		}
		return nil
	})
}

const useColumns = `token_id, number, attempt, policy, signer, subject, subject_key, issued_at, used_at, expires_at`

func insertUse(c *claim) (queries []query) {
	if c.ExtraUses > 0 && !c.Peek {
		queries = insertExtraUse(c)
	} else if c.tookNonce || c.Nonce == "" && !c.Peek {
		queries = append(queries, query{
			sql: `INSERT INTO oncegate_uses (` + useColumns + `)
				VALUES ($1, 1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING RETURNING 1`,
			args: []any{
				c.TokenID, c.attempt(), c.Policy, c.Signer, storable(c.Subject), store.TargetSubject(c.Subject),
				c.IssuedAt.UnixMilli(), c.Now.UnixMilli(), c.IssuedAt.Add(c.MaxAge + c.ClockSkew).UnixMilli(),
			},
			row: into(&c.inserted),
		})
	}
	if c.Peek {
		queries = append(queries, recordedUse(c))
	}
	// The cutoffs are read last. If a clean-up has just deleted the token's row, they then show that it did.
	return append(queries, readCutoffs(c))
}

func readUse(c *claim) []query {
	if c.inserted || c.Peek {
		return nil
	}
	return []query{recordedUse(c)}
}

func recordedUse(c *claim) query {
	if c.ExtraUses > 0 {
		return lastExtraUse(c)
	}
	return query{
		sql:  `SELECT attempt, used_at FROM oncegate_uses WHERE token_id = $1 AND number = 1`,
		args: []any{c.TokenID}, row: into(&c.recorded, &c.recordedAttempt, &c.usedAt),
	}
}

// decide answers the claim, and takes back the writes of one that a cutoff refuses.
func (s *Store) decide(c *claim) (undo []query) {
	repeat := c.recorded && c.recordedAttempt == c.attempt()
	switch {
	case c.cutoffs.Revoked:
		c.answer.State = store.Revoked
	case c.recorded && !repeat:
		*c.answer = store.Outcome{State: store.Spent, FirstUse: time.UnixMilli(c.usedAt), Subject: c.Subject}
		c.answer.Reusable = !c.cutoffs.Forgotten && (c.Nonce == "" || c.nonceExists)
	case c.Nonce != "" && !c.nonceExists:
		c.answer.State = store.Unknown
	case c.nonceUsed && !repeat:
		c.answer.State = store.Spent
	case c.cutoffs.Forgotten:
		c.answer.State = store.Lost
	case c.inserted, repeat, c.Peek:
		*c.answer = store.Outcome{State: store.Fresh, Subject: c.Subject}
		return nil
	default: // Another row kept ours out, and a clean-up deleted it before it could be read.
		c.answer.State = store.Lost
	}
	if c.inserted {
		undo = append(undo, query{sql: `DELETE FROM oncegate_uses WHERE token_id = $1 AND number = $2`, args: []any{c.TokenID, c.number}})
	}
	if c.tookNonce {
		undo = append(undo, s.returnNonce(c))
	}
	return undo
}

func (c *claim) attempt() int64 { return int64(c.Attempt) } //nolint:gosec // Only the bits matter.

// storable replaces the one character that PostgreSQL cannot keep in text.
func storable(text string) string { return strings.ReplaceAll(text, "\x00", "\uFFFD") }

// insertExtraUse adds the token's next row, unless it has them all or this attempt has one.
func insertExtraUse(c *claim) []query {
	const latest = `(SELECT MAX(number) FROM oncegate_uses WHERE token_id = $1)`
	return []query{
		// Changes nothing, and makes the token's other claims wait, so that the count is exact.
		{sql: `UPDATE oncegate_uses SET attempt = attempt WHERE token_id = $1 AND number = 1`, args: []any{c.TokenID}},
		{
			sql: `INSERT INTO oncegate_uses (` + useColumns + `)
				SELECT token_id, ` + latest + ` + 1, CAST($2 AS BIGINT), CAST($3 AS TEXT), signer, subject, subject_key, issued_at, CAST($4 AS BIGINT), expires_at
				FROM oncegate_uses WHERE token_id = $1 AND number = 1 AND ` + latest + ` <= $5
				AND NOT EXISTS (SELECT 1 FROM oncegate_uses WHERE token_id = $1 AND attempt = $2)
				RETURNING number`,
			args: []any{c.TokenID, c.attempt(), c.Policy, c.Now.UnixMilli(), c.ExtraUses},
			row:  into(&c.inserted, &c.number),
		},
	}
}

// lastExtraUse finds this attempt's row, or else the one that used the token up.
func lastExtraUse(c *claim) query {
	return query{
		sql: `SELECT attempt, used_at FROM oncegate_uses WHERE token_id = $1 AND (attempt = $2 OR number > $3)
			ORDER BY attempt = $2 DESC LIMIT 1`,
		args: []any{c.TokenID, c.attempt(), c.ExtraUses}, row: into(&c.recorded, &c.recordedAttempt, &c.usedAt),
	}
}
