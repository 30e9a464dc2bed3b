package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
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
	kept   bool // it passes on another claim's row, and has protected that row from Undo

	// What it found of the registry's row.
	nonceExists bool
	nonceUsed   bool
	tookNonce   bool // this claim set it to used

	inserted bool // this claim inserted a row into oncegate_uses
	number   int  // that row's number, which is 1 for a first use
	cutoffs  store.Cutoffs

	// recorded is set if oncegate_uses already had a row, which gave the other fields here.
	recorded        bool
	recordedNumber  int64
	recordedAttempt int64
	usedAt          int64
	isLast          sql.NullBool // This and the next are null in a legacy sidecar's row.
	window          sql.NullInt64
}

type claimCall = batch.Call[store.Claim, store.Outcome]

// claimAll keeps a row that the application has locked from failing the other claims of its batch.
func (s *Store) claimAll(ctx context.Context, calls []*claimCall) error {
	err := s.claimTogether(ctx, calls)
	if !waitedTooLong(err) || len(calls) == 1 {
		return err
	}
	for i, call := range calls {
		call.Err = s.claimTogether(ctx, calls[i:i+1])
	}
	return nil
}

// claimTogether answers a batch of claims in one transaction.
func (s *Store) claimTogether(ctx context.Context, calls []*claimCall) error {
	// Every sidecar takes rows in the same order, so that two batches never wait for each other's rows.
	slices.SortStableFunc(calls, func(a, b *claimCall) int {
		return cmp.Or(strings.Compare(a.In.Nonce, b.In.Nonce), strings.Compare(a.In.TokenID, b.In.TokenID))
	})
	writes := slices.ContainsFunc(calls, func(call *claimCall) bool { return !call.In.Peek })
	return s.guarded(ctx, writes, func(run runner, g *guard) (did change, err error) {
		claims := make([]claim, len(calls))
		for i, call := range calls {
			call.Out = store.Outcome{} // this may be a second try
			claims[i] = claim{Claim: call.In, answer: &call.Out, number: 1}
			// A fenced claim writes nothing, or the other claims of its batch would take its row for a use.
			if g.Refuses(&call.In) {
				claims[i].Peek = true
			}
		}
		err = s.takeSteps(run, claims, g)
		if err != nil {
			return did, err
		}
		for i := range claims {
			c := &claims[i]
			did.wrote = did.wrote || c.kept
			if c.inserted && c.answer.State == store.Fresh {
				c.Writing()
				did = change{wrote: true, marker: marker{c.TokenID, c.Signer, c.IssuedAt.UnixMilli()}}
			}
		}
		return did, nil
	})
}

// takeSteps takes every claim through each step before the next step, so that a step is one round trip.
func (s *Store) takeSteps(run runner, claims []claim, g *guard) error {
	each := func(step func(*claim) []query) (queries []query) {
		for i := range claims {
			queries = append(queries, step(&claims[i])...)
		}
		return queries
	}
	if s.RegistryTable != "" && s.shortWaits != "" {
		_ = run(query{sql: s.shortWaits, lazy: true}) // It is sent with the next step, which gets its error.
	}
	err := run(each(s.takeNonce)...)
	if err == nil {
		err = run(each(s.readNonce)...)
	}
	// The cutoffs are read last. If a clean-up has just deleted the token's row, they then show that it did.
	if err == nil {
		err = run(append(each(insertUse), s.readCutoffs(claims)...)...)
	}
	if err == nil {
		err = run(each(readUse)...)
	}
	if err == nil {
		err = run(each(func(c *claim) []query { return s.decide(c, g.Refuses(&c.Claim)) })...)
	}
	return err
}

const useColumns = `token_id, number, attempt, policy, signer, subject, subject_key,
	issued_at, used_at, expires_at, is_last, reuse_window`

// insertUse only reads the token's row if the claim is a peek.
func insertUse(c *claim) []query {
	switch {
	case c.Peek:
		return []query{recordedUse(c)}
	case c.ExtraUses > 0:
		return insertExtraUse(c)
	case c.Nonce != "" && !c.tookNonce:
		return nil
	}
	const insert = `INSERT INTO oncegate_uses (` + useColumns + `, secret, nonce) `
	return []query{
		{
			sql: insert + `VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14) ON CONFLICT DO NOTHING`,
			forMany: insert + `SELECT * FROM unnest($1::text[], $2::int[], $3::bigint[], $4::text[],
				$5::text[], $6::text[], $7::text[], $8::bigint[], $9::bigint[], $10::bigint[],
				$11::boolean[], $12::bigint[], $13::text[], $14::text[])
				ON CONFLICT DO NOTHING RETURNING array_position($1, token_id), NULL`,
			args: []any{
				c.TokenID, 1, c.attempt(), c.Policy, c.Signer, storable(c.Subject), store.TargetSubject(c.Subject),
				c.IssuedAt.UnixMilli(), c.Now.UnixMilli(), c.Expiry().UnixMilli(),
				!c.Terms.MoreUses, c.Terms.Window.Milliseconds(), orNull(c.Secret), orNull(c.Nonce),
			},
			changed: &c.inserted,
		},
	}
}

func orNull(text string) any {
	if text == "" {
		return nil
	}
	return text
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
		sql: `SELECT number, attempt, used_at, is_last, reuse_window, COALESCE(secret, '')
			FROM oncegate_uses WHERE token_id = $1 AND number = 1`,
		args: []any{c.TokenID},
		row:  into(&c.recorded, &c.recordedNumber, &c.recordedAttempt, &c.usedAt, &c.isLast, &c.window, &c.Secret),
	}
}

// decide answers the claim, and takes back the writes of one that is refused.
func (s *Store) decide(c *claim, fenced bool) []query {
	isRepeat := c.recorded && c.recordedAttempt == c.attempt()
	found := store.Findings{
		Revoked:      c.cutoffs.Revoked,
		Unregistered: c.Nonce != "" && !c.nonceExists,
		Fenced:       fenced,
		Outlived:     c.cutoffs.Forgotten,
		Spent:        (c.recorded || c.nonceUsed) && !isRepeat,
	}
	if c.recorded {
		found.FirstUse = time.UnixMilli(c.usedAt)
		found.Terms = c.recordedTerms()
	}
	*c.answer = found.Outcome(&c.Claim)
	c.answer.Subject = c.Subject

	switch {
	case c.answer.MayPassAgain(c.Now):
		return keepRow(c)
	case c.answer.State != store.Fresh:
		return s.takeBack(c)
	case !c.inserted && !isRepeat && !c.Peek:
		// Another row kept ours out, and a release or a clean-up took it away before it could be read.
		c.answer.State = store.Spent
		return s.takeBack(c)
	}
	c.answer.Secret = c.Secret
	if isRepeat && c.usedAt != c.Now.UnixMilli() { // The gateway asks again.
		c.answer.AskedBefore = true
		return keepRow(c)
	}
	return recordKind(c)
}

// takeBack reverses what a refused claim has written in its own transaction.
func (s *Store) takeBack(c *claim) (queries []query) {
	if c.inserted {
		queries = append(queries, deleteUse(c.TokenID, c.number))
	}
	if c.tookNonce {
		queries = append(queries, s.returnNonce(c.Nonce))
	}
	return queries
}

// keepRow protects another claim's row from Undo, because this claim is about to pass on it.
// If the row has just been undone, the claim gets no answer, which is a 503.
func keepRow(c *claim) []query {
	if c.Peek {
		return nil
	}
	answer := *c.answer
	*c.answer = store.Outcome{}
	return []query{
		{
			sql: `UPDATE oncegate_uses SET kept = TRUE
				WHERE token_id = $1 AND number = $2 AND attempt = $3 AND used_at = $4 RETURNING 1`,
			args: []any{c.TokenID, c.recordedNumber, c.recordedAttempt, c.usedAt},
			row: func(func(...any) error) error {
				*c.answer = answer
				c.kept = true
				return nil
			},
		},
	}
}

func (c *claim) recordedTerms() store.Terms {
	if c.ExtraUses > 0 { // Only a first use has terms.
		return store.Terms{}
	}
	if !c.isLast.Valid { // A legacy sidecar keeps no terms, so the policy's apply.
		return c.Terms
	}
	return store.Terms{Window: time.Duration(c.window.Int64) * time.Millisecond, MoreUses: !c.isLast.Bool}
}

func (c *claim) attempt() int64 { return storedAttempt(c.Attempt) }

// storedAttempt fits an attempt into a BIGINT.
func storedAttempt(attempt uint64) int64 { return int64(attempt) } //nolint:gosec // Only the bits matter.

// storable replaces the bytes that PostgreSQL cannot keep in text.
func storable(text string) string {
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", "\uFFFD"), "\uFFFD")
}
