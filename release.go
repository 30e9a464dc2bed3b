package main

// This file undoes a use that has passed: for the proxy, which sees the application's answer, and for a receipt.

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net/http"
	"regexp"
	"strings"

	"oncegate/internal/audit"
	"oncegate/internal/decision"
	"oncegate/internal/failure"
	"oncegate/internal/result"
	"oncegate/internal/store"
)

// Settle keeps or releases the use of a request that the proxy let through. The use
// stands once any of the request has gone out, unless release_on covers the application's answer.
func (g *gate) Settle(v decision.Verdict, d decision.Delivery) decision.Settlement {
	if d.Answer == nil && !d.ClientLeft && !d.CutOff {
		g.metrics.upstreamErrors.Inc()
	}
	if v.Result != result.OK {
		return decision.Settlement{}
	}
	if v.Policy.IsCall() {
		return g.settleCall(v, d)
	}
	if v.Ended != nil {
		v.Ended()
	}
	if v.Policy.ReleaseOn.Always {
		return g.endTurn(v, d)
	}

	reason, isReleased := g.reasonToRelease(v, d)
	if isReleased && v.Use != nil {
		isFree := g.newestPolicy(v.Policy.Name).releaseOrLog(*v.Use, reason)
		if !isFree && v.Use.Kind == store.Followed {
			go g.finishLater(v.Policy.Name, store.Finish{Marker: *v.Use, Ending: endingOf(v, 0)})
		}
		return decision.Settlement{Released: isFree}
	}
	return g.letStand(v, d)
}

func (g *gate) reasonToRelease(v decision.Verdict, d decision.Delivery) (reason store.Reason, found bool) {
	on := v.Policy.ReleaseOn
	switch {
	case d.Answer == nil:
		return store.NotSent, d.NeverSent
	case on.Asked && asksForRelease(d.Answer):
		return store.AsAsked, true
	case isReleasedByRedirect(v, d.Answer):
		return store.ByRedirect, true
	case on.Status(d.Answer.StatusCode), v.Policy.IsWebhook() && !is2xx(d.Answer.StatusCode):
		return store.ByStatus, true
	case asksForRelease(d.Answer):
		g.advice.Warn("the application asked for a release, and the token stays spent",
			"Add asked to release_on in policy "+v.Policy.Name+".")
	}
	return "", false
}

func is2xx(status int) bool { return status/100 == 2 }

func asksForRelease(answer *http.Response) bool {
	return strings.EqualFold(answer.Header.Get(decision.ReleaseHeader), "true")
}

// Release undoes the use that a receipt was given for.
// An error that is not a failure says why there was nothing to release.
func (g *gate) Release(policy, receipt string) (err error) {
	line := audit.NewAction(audit.Release, policy)
	line.Route = "/release"
	defer func() { g.auditLog.WriteAction(line, err) }()

	p := g.current.Load().policies[policy]
	if p == nil || !p.ReleaseOn.Asked {
		return errors.New("the policy's release_on does not have asked")
	}
	use, err := p.useOf(receipt)
	if err != nil {
		return err
	}
	line.TokenID = use.TokenID
	return p.release(use, store.AsAsked)
}

func (p *policy) undo(u store.Undo) (store.Undone, error) {
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	return p.markers.Undo(ctx, u)
}

// release is the one way in which a use that has passed is undone, apart from one that has lapsed and a restore.
func (p *policy) release(use store.Marker, reason store.Reason) error {
	undone, err := p.undo(store.Undo{
		Marker:        use,
		Reason:        reason,
		MaxReleases:   p.MaxReleases,
		CountFor:      p.lifeOfRecords(),
		LeavesNothing: p.IsUndated(),
		WhenLate:      func(undone store.Undone) { _ = p.afterRelease(use, reason, undone) },
	})
	if err != nil {
		p.repeats.room.Wake(use.TokenID)
		return failure.Mark(errors.New("the store is unavailable, so the token may stay spent until it answers again"))
	}
	return p.afterRelease(use, reason, undone)
}

// afterRelease acts on the store's answer. Its error says why the token is not free.
func (p *policy) afterRelease(use store.Marker, reason store.Reason, undone store.Undone) error {
	defer p.repeats.room.Wake(use.TokenID)
	switch {
	case undone == store.TooManyReleases:
		p.noteTooManyTries(use.TokenID)
		return errors.New("the token has been released max_releases times, and stays spent")
	case undone != store.Erased:
		return errors.New("that use is not on record: it has been released already, " +
			"it was made under another policy, or its token has expired")
	}
	p.giveBackRoom(use)
	p.metrics.releases[reason].Inc()
	return nil
}

func (p *policy) releaseOrLog(use store.Marker, reason store.Reason) (isFree bool) {
	err := p.release(use, reason)
	if err != nil {
		slog.Info("a use was not released", "policy", p.Name, "token_id", use.TokenID, "reason", err)
	}
	return err == nil
}

// eraseLapsed erases the turn or the delivery of a sidecar that has died. Of several requests that try, one does.
func (p *policy) eraseLapsed(claim store.Claim, use store.Progress) error {
	lapsed := claim.Marker()
	lapsed.Kind = use.Kind
	lapsed.Attempt = use.Attempt
	lapsed.UsedAt = use.UsedAt
	lapsed.Secret = use.Secret
	return p.erase(lapsed)
}

// erase ends a use for which this sidecar sends the application nothing, and so counts no release.
func (p *policy) erase(use store.Marker) error {
	undone, err := p.undo(store.Undo{Marker: use, Reason: store.NotPassed})
	if undone == store.Erased {
		p.giveBackRoom(use)
	}
	p.repeats.room.Wake(use.TokenID)
	return err
}

// noteTooManyTries lets the page for the next try say why the link is spent.
// A receipt does not have its use's attempt, so that is read from the marker.
func (p *policy) noteTooManyTries(tokenID string) {
	use, err := p.inquire(tokenID, nil)
	if err != nil || !use.Spent {
		return
	}
	_ = p.record(store.Finish{ // The store logs its own faults.
		Marker: p.markerOf(tokenID, use),
		Ending: &store.Ending{TooManyTries: true},
	})
}

// A receipt is the token's id, and the random part of the secret in the marker of one use.
const randomDigits = 40

var receiptRule = regexp.MustCompile(`^([0-9a-f]{64})\.(\d{40})$`)

// receiptFor is "" unless the request spent its token under release_on.
func receiptFor(use *store.Marker) string {
	if use == nil || len(use.Secret) < randomDigits {
		return ""
	}
	return use.TokenID + "." + use.Secret[:randomDigits]
}

// useOf is the reverse of receiptFor.
func (p *policy) useOf(receipt string) (store.Marker, error) {
	parts := receiptRule.FindStringSubmatch(receipt)
	if parts == nil {
		return store.Marker{}, errors.New("that is not a receipt")
	}
	tokenID, random := parts[1], parts[2]
	return store.Marker{TokenID: tokenID, Key: p.markerKey(tokenID), Secret: p.secretOf(random)}, nil
}

// newSecret has 128 random bits. It is in decimal, since a marker in Redis is one integer.
func (p *policy) newSecret() string { return p.secretFor(randomBits()) }

// secretFor is a secret of which only half is random. It begins with a number that isSecretFor knows again.
func (p *policy) secretFor(number uint64) string {
	return p.secretOf(digitsOf(number) + digitsOf(randomBits()))
}

func isSecretFor(secret string, number uint64) bool {
	return strings.HasPrefix(secret, digitsOf(number))
}

func digitsOf(number uint64) string { return fmt.Sprintf("%020d", number) }

func randomBits() uint64 {
	var bits [8]byte
	_, _ = rand.Read(bits[:]) // It never fails.
	return binary.BigEndian.Uint64(bits[:])
}

// secretOf ends with a checksum of the policy's name, so that
// a receipt releases nothing under another policy's max_releases.
func (p *policy) secretOf(random string) string {
	return fmt.Sprintf("%s%010d", random, crc32.ChecksumIEEE([]byte(p.Name)))
}
