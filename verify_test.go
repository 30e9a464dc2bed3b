package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/store"
)

func TestDecision(t *testing.T) {
	signedBy := func(o signing.Options, payload string) func(*policy) string {
		return func(p *policy) string { return must(must(signing.New(o)).Sign(payload, p.now())) }
	}
	aged := func(age time.Duration) func(*policy) string { return func(p *policy) string { return p.aged(age) } }
	literal := func(token string) func(*policy) string { return func(*policy) string { return token } }
	ours := []string{testSecret}
	for name, c := range map[string]struct {
		yaml  string
		token func(*policy) string
		wait  time.Duration
		want  result
	}{
		"fresh":                 {token: aged(0), want: resultOK},
		"exactly max_age old":   {token: aged(30 * time.Minute), want: resultOK},
		"a millisecond older":   {token: aged(30 * time.Minute), wait: time.Millisecond, want: resultExpired},
		"skew adds no time":     {yaml: "clock_skew: 1h", token: aged(31 * time.Minute), want: resultExpired},
		"ahead within the skew": {token: aged(-2 * time.Second), want: resultOK},
		"ahead by more":         {token: aged(-3 * time.Second), want: resultNotYetValid},
		"not a token":           {token: literal("hello"), want: resultMalformed},
		"over 8 KiB":            {token: literal(strings.Repeat("a", 8193)), want: resultTooLarge},
		"another secret":        {token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: resultBadSignature},
		"a fallback secret":     {yaml: "fallback_secrets: [w, x]", token: signedBy(signing.Options{Secrets: []string{"x"}}, "1"), want: resultOK},
		"another salt":          {yaml: "salt: reset", token: signedBy(signing.Options{Secrets: ours}, "1"), want: resultBadSignature},
		"text where JSON is":    {token: signedBy(signing.Options{Secrets: ours, Text: true}, "a b"), want: resultBadPayload},
		"text":                  {yaml: "payload: text", token: signedBy(signing.Options{Secrets: ours, Text: true}, "a:b"), want: resultOK},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			p := w.policy(c.yaml)
			token := c.token(p)
			w.wait(c.wait)
			expect(t, "peek", p.peek(token), c.want)
			expect(t, "markers after a peek", len(w.markers()), 0)
			expect(t, "first use", p.spend(token), c.want)
			if c.want == resultOK {
				expect(t, "second use", p.spend(token), resultReplayed)
				expect(t, "peek afterwards", p.peek(token), resultReplayed)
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
			if got := p.spend(other); got != resultMalformed && got != resultBadSignature {
				t.Fatalf("%q: %v", other, got)
			}
		}
	}
	expect(t, "commands that reached Redis", w.CommandCount(), 0)
	expect(t, "the real token", p.spend(token), resultOK)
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
		p.spend(token)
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
		expect(t, "a marker that holds "+name, p.spend(token), resultReplayed)
	}
}

func TestATokenDatedAheadNeverPassesAgain(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s")
	token := p.aged(-time.Second)
	expect(t, "first use", p.spend(token), resultOK)
	for range 30 {
		w.wait(100 * time.Millisecond)
		expect(t, "until it expires", p.spend(token), resultReplayed)
	}
	w.wait(time.Millisecond)
	expect(t, "afterwards", p.spend(token), resultExpired)
}

func TestAMarkerOutlivesEveryPolicyThatAcceptsItsToken(t *testing.T) {
	w := newWorld(t)
	g := w.gate("policies: {short: {max_age: 2s}, long: {max_age: 1h}, other: {max_age: 9h, salt: other}}")
	token := g.policies["short"].fresh()
	expect(t, "first use", g.policies["short"].spend(token), resultOK)
	expect(t, "TTL", w.TTL(w.markers()[0]), time.Hour+2*time.Second)
	w.wait(5 * time.Second)
	expect(t, "under the longer policy", g.policies["long"].spend(token), resultReplayed)
}

func TestTwoTokensSignedInOneSecondEachPassOnce(t *testing.T) {
	p := newWorld(t).policy("")
	for _, token := range []string{p.fresh(), p.fresh()} {
		expect(t, "first use", p.spend(token), resultOK)
		expect(t, "second use", p.spend(token), resultReplayed)
	}
}

// tampered changes what a store does around a claim.
type tampered struct {
	blacklist
	claim func(context.Context, store.Claim) (store.Outcome, error)
}

func (s tampered) Claim(ctx context.Context, c store.Claim) (store.Outcome, error) {
	return s.claim(ctx, c)
}

func TestAReplayWhoseMarkerExpiresWhileItWaitsIsRefused(t *testing.T) {
	w := newWorld(t)
	p := w.policy("max_age: 2s\nclock_skew: 0")
	token := p.fresh()
	expect(t, "first use", p.spend(token), resultOK)
	inner := p.blacklist.blacklist
	p.blacklist.blacklist = tampered{inner, func(ctx context.Context, c store.Claim) (store.Outcome, error) {
		w.wait(3 * time.Second)
		return inner.Claim(ctx, c)
	}}
	expect(t, "the slow replay", p.spend(token), resultExpired)
}

func TestAStoreFaultNeverPasses(t *testing.T) {
	w := newWorld(t)
	p := w.policy("")
	token := p.fresh()
	w.SetError("OOM command not allowed")
	expect(t, "an error", p.spend(token), resultStoreUnavailable)
	expect(t, "a peek", p.peek(token), resultStoreUnavailable)
	w.SetError("")
	expect(t, "afterwards", p.spend(token), resultOK)
	w.Close()
	expect(t, "no server", p.spend(p.fresh()), resultStoreUnavailable)

	for name, claim := range map[string]func(context.Context, store.Claim) (store.Outcome, error){
		"no answer": func(context.Context, store.Claim) (store.Outcome, error) { return store.Outcome{}, nil },
		"an answer and an error": func(context.Context, store.Claim) (store.Outcome, error) {
			return store.Outcome{State: store.Fresh}, context.Canceled
		},
	} {
		p.blacklist.blacklist = tampered{p.blacklist.blacklist, claim}
		expect(t, name, p.spend(p.fresh()), resultStoreUnavailable)
	}
}
