package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"oncegate/internal/result"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

func TestDecision(t *testing.T) {
	signedBy := func(o signing.Options, payload string) func(sidecar) string {
		return func(p sidecar) string { return must(must(signing.New(o)).Sign(payload, p.now())) }
	}
	aged := func(age time.Duration) func(sidecar) string { return func(p sidecar) string { return p.aged(age) } }
	literal := func(token string) func(sidecar) string { return func(sidecar) string { return token } }
	ours := []string{testSecret}
	for name, c := range map[string]struct {
		yaml  string
		token func(sidecar) string
		wait  time.Duration
		want  result.Result
	}{
		"fresh":                 {token: aged(0), want: result.OK},
		"exactly max_age old":   {token: aged(30 * time.Minute), want: result.OK},
		"a millisecond older":   {token: aged(30 * time.Minute), wait: time.Millisecond, want: result.Expired},
		"skew adds no time":     {yaml: "clock_skew: 1h", token: aged(31 * time.Minute), want: result.Expired},
		"ahead within the skew": {token: aged(-2 * time.Second), want: result.OK},
		"ahead by more":         {token: aged(-3 * time.Second), want: result.NotYetValid},
		"not a token":           {token: literal("hello"), want: result.Malformed},
		"over 8 KiB":            {token: literal(strings.Repeat("a", 8193)), want: result.TooLarge},
		"another secret":        {token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: result.BadSignature},
		"a fallback secret":     {yaml: "fallback_secrets: [w, x]", token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: result.OK},
		"another salt":          {yaml: "salt: reset", token: signedBy(signing.Options{Secrets: ours}, "1"), want: result.BadSignature},
		"text where JSON is":    {token: signedBy(signing.Options{Secrets: ours, Values: signing.Values{"payload": "text"}}, "a b"), want: result.BadPayload},
		"text":                  {yaml: "payload: text", token: signedBy(signing.Options{Secrets: ours, Values: signing.Values{"payload": "text"}}, "a:b"), want: result.OK},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			p := w.policy(c.yaml)
			token := c.token(p)
			w.wait(c.wait)
			expect(t, "peek", p.peek(token), c.want)
			expect(t, "markers after a peek", len(w.markers()), 0)
			expect(t, "first use", p.use(token), c.want)
			if c.want == result.OK {
				expect(t, "second use", p.use(token), result.Replayed)
				expect(t, "peek afterwards", p.peek(token), result.Replayed)
			} else {
				expect(t, "markers after a refusal", len(w.markers()), 0)
			}
		})
	}
}

func TestNoAlteredTokenPassesOrSpends(t *testing.T) {
	w := newWorld(t)
	p := w.policy("")
	token := p.fresh()
	for i := range len(token) {
		altered := []string{token[:i], token[i+1:], token[:i] + token[i+1:]}
		for c := range 256 {
			if byte(c) != token[i] {
				altered = append(altered, token[:i]+string([]byte{byte(c)})+token[i+1:])
			}
		}
		for _, other := range altered {
			got := p.use(other)
			if other == "" {
				expect(t, "no token at all", got, result.Missing)
			} else if got != result.Malformed && got != result.BadSignature {
				t.Fatalf("%q: %v", other, got)
			}
		}
	}
	expect(t, "commands that reached Redis", w.CommandCount(), 0)
	expect(t, "the real token", p.use(token), result.OK)
}

func TestTheMarker(t *testing.T) {
	w := newWorld(t)
	p := w.policy(`key_prefix: ":1:used_token:"`)
	key := func(token string) string { return fmt.Sprintf(":1:used_token:%x", sha256.Sum256([]byte(token))) }
	for age, ttl := range map[time.Duration]time.Duration{
		time.Minute:      30 * time.Minute,
		0:                30*time.Minute + 2*time.Second,
		-2 * time.Second: 30*time.Minute + 4*time.Second,
	} {
		token := p.aged(age)
		p.use(token)
		expect(t, "TTL", w.TTL(key(token)), ttl)
		if value, _ := w.Get(key(token)); !regexp.MustCompile(`^[1-9]\d*$`).MatchString(value) {
			t.Errorf("the value %q is not a positive decimal integer", value)
		}
	}
	for name, write := range map[string]func(key string){
		"a pickle": func(key string) { _ = w.Set(key, "\x80\x05\x88.") },
		"nothing":  func(key string) { _ = w.Set(key, "") },
		"a hash":   func(key string) { w.HSet(key, "a", "b") },
	} {
		token := p.fresh()
		write(key(token))
		expect(t, "a marker that holds "+name, p.use(token), result.Replayed)
	}
}

func TestATokenDatedAheadNeverPassesAgain(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s")
	token := p.aged(-time.Second)
	expect(t, "first use", p.use(token), result.OK)
	for range 30 {
		w.wait(100 * time.Millisecond)
		expect(t, "until it expires", p.use(token), result.Replayed)
	}
	w.wait(time.Millisecond)
	expect(t, "afterwards", p.use(token), result.Expired)
}

func TestAMarkerOutlivesEveryPolicyThatAcceptsItsToken(t *testing.T) {
	w := newWorld(t)
	g := w.gate("policies: {short: {max_age: 2s}, long: {max_age: 1h}, other: {max_age: 9h, salt: other}}")
	token := g.named("short").fresh()
	expect(t, "first use", g.named("short").use(token), result.OK)
	expect(t, "TTL", w.TTL(w.markers()[0]), time.Hour+2*time.Second)
	w.wait(5 * time.Second)
	expect(t, "under the longer policy", g.named("long").use(token), result.Replayed)
}

func TestTwoTokensSignedInOneSecondEachPassOnce(t *testing.T) {
	p := newWorld(t).policy("")
	for _, token := range []string{p.fresh(), p.fresh()} {
		expect(t, "first use", p.use(token), result.OK)
		expect(t, "second use", p.use(token), result.Replayed)
	}
}

// tampered changes what a store does around a claim.
type tampered struct {
	markerStore
	claim func(context.Context, store.Claim) (store.Outcome, error)
}

func (s tampered) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.claim(ctx, c)
}

func TestAReplayWhoseMarkerExpiresWhileItWaitsIsRefused(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s\nclock_skew: 0")
	token := p.fresh()
	expect(t, "first use", p.use(token), result.OK)
	inner := p.markers
	p.markers = tampered{inner, func(ctx context.Context, c store.Claim) (store.Outcome, error) {
		w.wait(3 * time.Second)
		return inner.Claim(ctx, c)
	}}
	expect(t, "the slow replay", p.use(token), result.Expired)
}

func TestAStoreFaultNeverPasses(t *testing.T) {
	w := newWorld(t)
	p := w.policy("")
	token := p.fresh()
	w.SetError("OOM command not allowed")
	expect(t, "an error", p.use(token), result.StoreUnavailable)
	expect(t, "a peek", p.peek(token), result.StoreUnavailable)
	w.SetError("")
	expect(t, "afterwards", p.use(token), result.OK)
	w.Close()
	expect(t, "no server", p.use(p.fresh()), result.StoreUnavailable)

	for name, claim := range map[string]func(context.Context, store.Claim) (store.Outcome, error){
		"no answer": func(context.Context, store.Claim) (store.Outcome, error) { return store.Outcome{}, nil },
		"an answer and an error": func(context.Context, store.Claim) (store.Outcome, error) {
			return store.Outcome{State: store.Fresh}, context.Canceled
		},
	} {
		p.markers = tampered{p.markers, claim}
		expect(t, name, p.use(p.fresh()), result.StoreUnavailable)
	}
}

func TestASlowClaimIsNotRefusedAndSpentAtOnce(t *testing.T) {
	w := newWorld(t)
	p := w.gate("policies: {short: {max_age: 2s}, long: {max_age: 1h}}").named("short")
	inner := p.markers
	p.markers = tampered{inner, func(ctx context.Context, c store.Claim) (store.Outcome, error) {
		w.wait(3 * time.Second)
		return inner.Claim(ctx, c)
	}}
	expect(t, "a token that came in time", p.use(p.fresh()), result.OK)
}
