package sqlstore

// This file keeps a use's ending in its row, and its answer in oncegate_answers. Each has a queue of its own:
// it needs no check for a loss, and the inquiries of waiting requests must not keep the claims waiting.

import (
	"context"
	"slices"
	"strings"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
)

type (
	inquiryCall = batch.Call[store.Inquiry, store.Progress]
	finishCall  = batch.Call[store.Finish, struct{}]
)

// Progress takes no write lock.
func (s *Store) Progress(ctx context.Context, q store.Inquiry) (store.Progress, error) {
	return s.inquiries.Do(ctx, q)
}

// Finish writes the ending and the answer in one transaction.
func (s *Store) Finish(ctx context.Context, f store.Finish) error {
	_, err := s.finishes.Do(ctx, f)
	return err
}

func (s *Store) inquireAll(ctx context.Context, calls []*inquiryCall) error {
	return s.transact(ctx, false, func(run runner) error {
		var queries []query
		for _, call := range calls {
			call.Out = store.Progress{} // this may be a second try
			queries = append(queries, readProgress(call.In, &call.Out))
			if call.In.AnswerID != "" {
				queries = append(queries, query{
					sql:  `SELECT sealed FROM oncegate_answers WHERE id = $1 AND expires_at > $2`,
					args: []any{call.In.AnswerID, call.In.Now.UnixMilli()},
					row:  into(new(bool), &call.Out.Answer),
				})
			}
		}
		return run(queries...)
	})
}

func readProgress(q store.Inquiry, progress *store.Progress) query {
	return query{
		sql: `SELECT COALESCE(kind, 0), attempt, used_at, COALESCE(secret, ''), COALESCE(ending, ''),
				signer, subject, COALESCE(nonce, ''), issued_at
			FROM oncegate_uses WHERE token_id = $1 AND number = 1`,
		args: []any{q.TokenID},
		row: func(scan func(...any) error) error {
			var kind int
			var attempt, usedAt, issuedAt int64
			var secret, ending string
			var token store.UsedToken
			err := scan(&kind, &attempt, &usedAt, &secret, &ending,
				&token.Signer, &token.Subject, &token.Nonce, &issuedAt)
			token.IssuedAt = time.UnixMilli(issuedAt)
			*progress = store.Progress{
				Spent:   true,
				Kind:    store.Kind(kind),
				Attempt: uint64(attempt), //nolint:gosec // Only the bits matter.
				UsedAt:  time.UnixMilli(usedAt),
				Secret:  secret,
				Ending:  store.ParseEnding(ending),
				Of:      token,
			}
			return err
		},
	}
}

func (s *Store) finishAll(ctx context.Context, calls []*finishCall) error {
	// Every sidecar takes rows in the same order, so that two batches never wait for each other's rows.
	slices.SortStableFunc(calls, func(a, b *finishCall) int { return strings.Compare(a.In.TokenID, b.In.TokenID) })
	var queries []query
	for _, call := range calls {
		f := call.In
		if f.Answer != nil {
			queries = append(queries, query{
				sql: `INSERT INTO oncegate_answers (id, sealed, expires_at) VALUES ($1, $2, $3)
					ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed, expires_at = excluded.expires_at`,
				args: []any{f.AnswerID, f.Answer, f.Now.Add(f.AnswerFor).UnixMilli()},
				lazy: true,
			})
		}
		if f.Ending != nil {
			queries = append(queries, query{
				sql: `UPDATE oncegate_uses SET ending = $4
					WHERE token_id = $1 AND number = 1 AND attempt = $2 AND used_at = $3`,
				args: []any{f.TokenID, storedAttempt(f.Attempt), f.UsedAt.UnixMilli(), f.Ending.Text()},
				lazy: true,
			})
		}
	}
	return s.transact(ctx, true, func(run runner) error { return run(queries...) })
}

// recordKind follows the insert of a use that is not plain. The insert itself is then the same for every use.
func recordKind(c *claim) []query {
	if !c.inserted || c.Kind == store.Plain {
		return nil
	}
	return []query{
		{
			sql:  `UPDATE oncegate_uses SET kind = $3 WHERE token_id = $1 AND number = $2`,
			args: []any{c.TokenID, c.number, int(c.Kind)},
			lazy: true,
		},
	}
}
