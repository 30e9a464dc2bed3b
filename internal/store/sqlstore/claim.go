package sqlstore

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"oncegate/internal/batch"
	"oncegate/internal/store"
)

// claim is a store.Claim on its way through the steps, with what each has found.
type claim struct {
	store.Claim
	answer *store.Outcome

	took, registered, used  bool // of the nonce's row: this claim set used; it exists; used is set
	inserted                bool // the row of the use
	number                  int  // and its number
	cutoffs                 store.Cutoffs
	recorded                bool // a use was there already, and these are its:
	recordedAttempt, usedAt int64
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
	// In one order on every sidecar, so that two batches never wait for each other's rows.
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
		if s.RegistryTable != "" && s.shortWaits != "" {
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
	if c.Further > 0 && !c.Peek {
		queries = insertFurtherUse(c)
	} else if c.took || c.Nonce == "" && !c.Peek {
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
	// After the use, which may be missing only because a clean-up has just moved a cutoff past it.
	return append(queries, readCutoffs(c))
}

func readUse(c *claim) []query {
	if c.inserted || c.Peek {
		return nil
	}
	return []query{recordedUse(c)}
}

func recordedUse(c *claim) query {
	if c.Further > 0 {
		return lastFurtherUse(c)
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
		c.answer.Reusable = !c.cutoffs.Forgotten && (c.Nonce == "" || c.registered)
	case c.Nonce != "" && !c.registered:
		c.answer.State = store.Unknown
	case c.used && !repeat:
		c.answer.State = store.Spent
	case c.cutoffs.Forgotten:
		c.answer.State = store.Lost
	case c.inserted, repeat, c.Peek:
		*c.answer = store.Outcome{State: store.Fresh, Subject: c.Subject}
		return nil
	default: // a use kept ours out, and was then cleaned up
		c.answer.State = store.Lost
	}
	if c.inserted {
		undo = append(undo, query{sql: `DELETE FROM oncegate_uses WHERE token_id = $1 AND number = $2`, args: []any{c.TokenID, c.number}})
	}
	if c.took {
		undo = append(undo, s.returnNonce(c))
	}
	return undo
}

func (c *claim) attempt() int64 { return int64(c.Attempt) } //nolint:gosec // Only the bits matter.

// storable replaces the one character that PostgreSQL cannot keep in text.
func storable(text string) string { return strings.ReplaceAll(text, "\x00", "\uFFFD") }
