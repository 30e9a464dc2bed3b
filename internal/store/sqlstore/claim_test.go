package sqlstore

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/store/batch"
	"oncegate/internal/testserver"
)

// inOneBatch gives each claim its own attempt, and returns the outcomes in the order of the claims.
func (s *Store) inOneBatch(ctx context.Context, t *testing.T, firstAttempt uint64, claims ...store.Claim) (outcomes []store.Outcome) {
	t.Helper()
	var calls []*batch.Call[store.Claim, store.Outcome]
	for i, c := range claims {
		c.Attempt = firstAttempt + uint64(i)
		calls = append(calls, &batch.Call[store.Claim, store.Outcome]{In: c})
	}
	if err := s.claimAll(ctx, slices.Clone(calls)); err != nil {
		t.Fatal(err)
	}
	for _, call := range calls {
		outcomes = append(outcomes, call.Out)
	}
	return outcomes
}

func expectStates(t *testing.T, what string, outcomes []store.Outcome, want ...store.State) {
	t.Helper()
	if !slices.EqualFunc(outcomes, want, func(o store.Outcome, state store.State) bool { return o.State == state }) {
		t.Errorf("%s: got %v, want the states %v", what, outcomes, want)
	}
}

func TestEachClaimOfABatchGetsItsOwnAnswer(t *testing.T) {
	onBoth(t, func(t *testing.T, ctx context.Context, open func(store.Options) *Store) {
		s, now := open(store.Options{}), time.Now()
		of := func(id, signer, subject string) store.Claim {
			return store.Claim{TokenID: id, Signer: signer, Subject: subject, IssuedAt: now}
		}
		s.inOneBatch(ctx, t, 1, of("b", "s", "\x01\xff\x00"))
		expectStates(t, "a replay on its own", s.inOneBatch(ctx, t, 2, of("b", "s", "")), store.Spent)
		revoked := []string{store.TargetSubject("7"), store.TargetToken("g")}
		if err := s.Revoke(ctx, store.Revocation{Signers: []string{"s"}, Targets: revoked, Through: now, Expired: now.Add(-time.Hour)}); err != nil {
			t.Fatal(err)
		}
		const odd = `{"NULL", \ 'é'}`
		expectStates(t, "a mixed batch", s.inOneBatch(ctx, t, 10,
			of("h", "s", "NULL"), of("b", "s", ""), of("c", "s", odd), of("c", "s", odd), of("d", "s", "7"), of("e", "other", "7"), of("f", "s", "7"), of("g", "s", "")),
			store.Fresh, store.Spent, store.Fresh, store.Spent, store.Revoked, store.Fresh, store.Revoked, store.Revoked)

		var rows int
		var subject string
		if s.exec(ctx, t, `SELECT COUNT(*), MAX(subject) FROM oncegate_uses WHERE secret IS NULL`, &rows, &subject); rows != 4 || subject != odd {
			t.Errorf("%d rows, and the subject %q", rows, subject)
		}
	})
}

func TestABatchTakesEachNonceOnceWhateverItsColumnsType(t *testing.T) {
	t.Parallel()
	address, _ := ParsePostgres(testserver.NewDatabase(t), "")
	app, ctx := openAt(t, address, store.Config{}, store.Options{}), t.Context()
	for _, kind := range []string{"uuid", "text", "varchar(36)", "char(40)"} {
		app.exec(ctx, t, fmt.Sprintf(`CREATE TABLE "%[1]s" AS SELECT user_id, nonce::%[1]s, now() AS created_at, false AS used
			FROM (VALUES (1, '%s'), (2, '%s')) AS given (user_id, nonce)`, kind, lastNonce, firstNonce))
		s := openAt(t, address, store.Config{Place: store.Place{RegistryTable: kind}}, store.Options{})
		got := s.inOneBatch(ctx, t, 1, store.Claim{TokenID: kind + "a", Nonce: lastNonce}, store.Claim{TokenID: kind + "b", Nonce: lastNonce},
			store.Claim{TokenID: kind + "c", Nonce: "1" + firstNonce[1:]}, store.Claim{TokenID: kind + "d", Nonce: firstNonce})
		if expectStates(t, kind, got, store.Fresh, store.Spent, store.Unknown, store.Fresh); got[0].Subject != "1" || got[3].Subject != "2" {
			t.Errorf("%s: the subjects are %q and %q", kind, got[0].Subject, got[3].Subject)
		}
	}
}

// Suppose that one statement had a token twice, and a release removed the row that kept the first out.
// The second would write its row, the first would be told that it had, and both would pass.
func TestNoStatementHasAKeyTwice(t *testing.T) {
	var queries []query
	for _, key := range []string{"a", "b", "a", "c", "c"} {
		queries = append(queries, query{sql: "one", forMany: "many", args: []any{key}})
	}
	var got string
	for _, q := range merged(queries) {
		got += fmt.Sprint(q.sql, q.args)
	}
	if want := "many[[a b]]many[[a c]]one[c]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestABatchWorksInEveryModeOfPgx(t *testing.T) {
	t.Parallel()
	url := testserver.NewDatabase(t)
	for _, mode := range []string{"cache_describe", "describe_exec", "exec", "simple_protocol"} {
		address, _ := ParsePostgres(url+"?default_query_exec_mode="+mode, "")
		s := openAt(t, address, store.Config{}, store.Options{})
		expectStates(t, mode, s.inOneBatch(t.Context(), t, 1, store.Claim{TokenID: mode + "a"}, store.Claim{TokenID: mode + "b"}), store.Fresh, store.Fresh)
	}
}

// Two batches that took the same rows in different orders would deadlock.
func TestABatchLocksItsNoncesInOrder(t *testing.T) {
	t.Parallel()
	address, _ := ParsePostgres(testserver.NewDatabase(t), "")
	s, app, ctx := openAt(t, address, store.Config{}, store.Options{}), openAt(t, address, store.Config{}, store.Options{}), t.Context()
	for _, nonce := range []string{lastNonce, firstNonce} { // The table has them in the wrong order.
		if err := s.Register(ctx, store.Registration{Nonce: nonce}); err != nil {
			t.Fatal(err)
		}
	}
	app.exec(ctx, t, `ANALYZE oncegate_registry`)
	const lock = `SELECT 1 FROM oncegate_registry WHERE nonce = $1 FOR UPDATE SKIP LOCKED`
	var batch sync.WaitGroup
	var lastIsFree bool
	err := app.transact(ctx, true, func(run runner) error {
		if err := run(query{sql: lock, args: []any{firstNonce}}); err != nil {
			return err
		}
		batch.Go(func() {
			s.inOneBatch(ctx, t, 1, store.Claim{TokenID: "a", Nonce: firstNonce}, store.Claim{TokenID: "b", Nonce: lastNonce})
		})
		testserver.Eventually(t, "the batch to wait for its first row", func() (waits bool) {
			const waitsForUs = `SELECT 1 FROM pg_locks WHERE NOT granted AND pg_backend_pid() = ANY (pg_blocking_pids(pid))`
			return run(query{sql: waitsForUs, row: into(&waits)}) == nil && waits
		})
		return run(query{sql: lock, args: []any{lastNonce}, row: into(&lastIsFree)})
	})
	if batch.Wait(); err != nil || !lastIsFree {
		t.Errorf("the batch took its last row before its first, or: %v", err)
	}
}

func TestAFencedClaimWritesNothing(t *testing.T) {
	onBoth(t, func(t *testing.T, ctx context.Context, open func(store.Options) *Store) {
		s, other, now := open(store.Options{}), open(store.Options{}), time.Now()
		if err := s.Register(ctx, store.Registration{Nonce: lastNonce}); err != nil {
			t.Fatal(err)
		}
		old, registered := store.Claim{TokenID: "old", IssuedAt: now}, store.Claim{TokenID: "registered", Nonce: lastNonce, IssuedAt: now}
		other.inOneBatch(ctx, t, 1, old)
		s.inOneBatch(ctx, t, 2, old)
		s.exec(ctx, t, `DELETE FROM oncegate_uses`)
		expectStates(t, "the batch that meets the loss", other.inOneBatch(ctx, t, 10, old, old, store.Claim{TokenID: "new", IssuedAt: now.Add(time.Hour)}),
			store.Lost, store.Lost, store.Fresh)
		expectStates(t, "a sidecar that has not seen the fence", s.inOneBatch(ctx, t, 20, old, old, registered), store.Lost, store.Lost, store.Lost)

		allowed := old
		allowed.IgnoreFence, registered.IgnoreFence = true, true
		expectStates(t, "under on_loss: allow", s.inOneBatch(ctx, t, 30, old, allowed, registered), store.Lost, store.Fresh, store.Fresh)
	})
}
