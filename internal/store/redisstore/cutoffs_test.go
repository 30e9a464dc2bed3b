package redisstore

import (
	"bytes"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/store"
	"oncegate/internal/testserver"
)

func (s *sidecar) revoke(target string) {
	s.t.Helper()
	if err := s.Revoke(s.ctx, store.Revocation{Signers: []string{"s"}, Targets: []string{target}, Through: time.Now(), Expired: time.Now().Add(-time.Hour)}); err != nil {
		s.t.Fatal(err)
	}
}

// Until then, the sidecar that is asked has only checked that there are no cutoffs.
func TestAKeysFirstRevocationHoldsFromTheNextClaim(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		edit func(*store.Claim)
		acl  string
	}{
		"a first use":        {func(*store.Claim) {}, "+exists"},
		"a peek":             {func(c *store.Claim) { c.Peek = true }, "+exists"},
		"an extra use":       {func(c *store.Claim) { c.ExtraUses = 2 }, "+exists"},
		"past the fence":     {func(c *store.Claim) { c.IgnoreFence = true }, "+exists"},
		"with EXISTS denied": {func(*store.Claim) {}, "-exists"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			redis := testserver.StartRedis(t)
			redis.Do("ACL", "SETUSER", "default", c.acl)
			a, b, operator := ready(t, redis.URL()), ready(t, redis.URL()), ready(t, redis.URL())
			a.spendNew()
			b.spendNew()
			revoked, spared := newToken(), newToken()
			revoked.Subject = "7"
			c.edit(&revoked)
			c.edit(&spared)
			operator.revoke(store.TargetSubject("7"))

			a.expect("the subject's token", revoked, store.Revoked)
			if kind := redis.Do("TYPE", revoked.Key); kind != "none" {
				t.Errorf("the refusal left a %s", kind)
			}
			b.expect("another's token", spared, store.Fresh)
		})
	}
}

func TestCutoffsAreReadOnlyOnceThereAreSomeAndThenCostNoRoundTrip(t *testing.T) {
	t.Parallel()
	proxy := testserver.StartProxy(t, testserver.StartRedis(t).Address)
	s := ready(t, "redis://"+proxy.Address)
	var trips, reads atomic.Int32
	proxy.OnRequest(func(request []byte) testserver.Fate {
		if trips.Add(1); bytes.Contains(request, []byte("subject:")) {
			reads.Add(1)
		}
		return testserver.Deliver
	})
	check := func(when string, wantTrips, wantReads int32) {
		t.Helper()
		trips.Store(0)
		reads.Store(0)
		if s.spendNew(); trips.Load() != wantTrips || reads.Load() != wantReads {
			t.Errorf("%s: %d round trips and %d reads, want %d and %d", when, trips.Load(), reads.Load(), wantTrips, wantReads)
		}
	}
	check("at the start", 1, 1)
	check("with none", 1, 0)
	s.revoke(store.TargetToken("another"))
	check("on finding some", 2, 1)
	check("from then on", 1, 1)
	s = ready(t, "redis://"+proxy.Address)
	check("after a restart", 1, 1)
}
