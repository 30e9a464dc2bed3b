package main

// This file applies max_stored. Anyone can invent a token that has no signature,
// and a store that such tokens had filled would stop the signed links too.

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"

	"oncegate/internal/quota"
	"oncegate/internal/result"
	"oncegate/internal/store"
)

var errFull = result.Refusal{
	Result: result.StoreUnavailable,
	Detail: "No more uses of this kind of token can be recorded right now. Try again later.",
}

// claimIfRoom refuses only a claim that would write a marker, so a replay still gets its own answer.
func (p *policy) claimIfRoom(ctx context.Context, claim store.Claim) (store.Outcome, error) {
	if p.MaxStored == 0 || claim.Peek {
		return p.markers.Claim(ctx, claim)
	}
	use := quota.Entry{Size: quota.UseSize, From: claim.Now, For: claim.TTL}
	if !p.stored.TakeForUse(use, p.MaxStored) {
		look := claim
		look.Peek = true
		outcome, err := p.markers.Claim(ctx, look)
		if err != nil {
			return outcome, err
		}
		if outcome.State == store.Fresh && !outcome.AskedBefore {
			return store.Outcome{}, errFull
		}
		p.stored.TakeForUse(use, math.MaxInt) // The token may be released before the claim below.
	}

	outcome, err := p.markers.Claim(ctx, claim)
	if outcome.Use == nil || outcome.AskedBefore {
		p.stored.GiveBack(use)
	}
	return outcome, err
}

// giveBackRoom is for a use whose marker has been erased.
func (p *policy) giveBackRoom(use store.Marker) {
	usedAt := use.UsedAt
	if usedAt.IsZero() { // A receipt does not have it.
		usedAt = p.now()
	}
	p.stored.GiveBack(quota.Entry{Size: quota.UseSize, From: usedAt, For: p.remembersFor(use.Kind)})
}

// hasRoomForAnswer bounds signed policies too. Under always, whoever has one token can ask without end.
func (p *policy) hasRoomForAnswer(size int) bool {
	answer := quota.Entry{Size: size + quota.AnswerOverhead, From: p.now(), For: p.KeepAnswer}
	limit := cmp.Or(p.MaxStored, 8*p.AnswerBudget())
	if p.IsKeyed() {
		// A call that has run is owed its answer, and it is the next call that is refused.
		// So the calls that are running when the limit is reached may go past it.
		limit += p.AnswerBudget()
		return p.stored.TakeForAnswer(answer, limit, limit)
	}
	return p.stored.TakeForAnswer(answer, limit, limit/2) // A link's answer must never keep out a use.
}

// storedRatio is the share of max_stored that is taken.
func (p *policy) storedRatio() float64 {
	return float64(p.stored.Total(p.now())) / float64(p.MaxStored)
}

// refusalOfClaim keeps the store's own errors from the client.
func (g *gate) refusalOfClaim(p *policy, err error) result.Refusal {
	if !errors.Is(err, errFull) {
		return result.Refusal{Result: result.StoreUnavailable}
	}
	cure := ", or list in release_on the application's answer to a wrong token."
	if p.IsCall() {
		cure = ", or lower max_age."
	}
	g.advice.Warn("a policy has reached max_stored, so its new uses get a 503 until older ones expire",
		"Raise max_stored in policy "+p.Name+cure)
	return errFull
}

// warningOfMemory is "" unless the policies that share this one's store may fill it.
func (p *policy) warningOfMemory(maxMemory int) string {
	sum := 0
	for _, other := range p.all {
		if other.Store.Label == p.Store.Label {
			sum += other.MaxStored
		}
	}
	if maxMemory == 0 || sum < maxMemory {
		return ""
	}
	return fmt.Sprintf("max_stored adds up to %.0f MiB for each process, and maxmemory is %.0f MiB; "+
		"invented tokens could fill the store, which stops the signed links too",
		float64(sum)/(1<<20), float64(maxMemory)/(1<<20))
}
