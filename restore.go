package main

// This file gives a spent token one more use, for an operator. It only erases the marker of the token's first use.
// So the next request is checked like any other, and no revocation, expiry or fence can be overridden here.
// The checks below are there so that nothing is erased in vain, and so that the operator learns why.

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"oncegate/internal/decision"
	"oncegate/internal/failure"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

var (
	errStoreIsDown   = failure.Mark(errors.New("the store is unavailable; oncegate check says why"))
	errUsedElsewhere = notRestored("another program has marked it as used, or another token has spent its nonce")
)

func notRestored(reason string) error { return fmt.Errorf("%w: %s", admin.ErrNotRestored, reason) }

// obstacles are the states in which a token would be refused even without its marker.
var obstacles = map[store.State]string{
	store.Revoked: "it has been revoked",
	store.Lost:    "the store has lost data or its settings have changed, so it is refused as state_lost",
	store.Unknown: "the registry has no row for it",
}

func (p *policy) Restore(ctx context.Context, what admin.Target) error {
	if p.ReleaseOn.Always {
		return notRestored("under release_on: always, only the application knows that it was used, " +
			"and oncegate holds it just while a request is running")
	}
	token := signing.Token{ID: what.TokenID}
	if what.Token != "" {
		var err error
		token, err = p.readNamed(what.Token)
		if err != nil {
			return err
		}
	}

	use, err := p.inquire(token.ID, nil)
	if err != nil {
		return errStoreIsDown
	}
	looks, err := p.looksAt(token, use)
	if err != nil {
		return err
	}
	for _, look := range looks {
		err = p.requireUsedUp(look)
		if err != nil {
			return err
		}
	}
	if use.UsedAt.IsZero() {
		return errUsedElsewhere
	}

	isRunning, err := p.isStillRunning(ctx, token.ID, use)
	switch {
	case err != nil:
		return errStoreIsDown
	case isRunning && p.IsCall():
		return notRestored("its call is still running, or oncegate has only just died in it; try again in a minute")
	case isRunning:
		return notRestored("its use is still running; try again when the application has answered")
	}
	return p.eraseFirstUse(looks[0], use)
}

// looksAt lists claims that only look. A token id does not say which key signed it, so it may need one for each key.
func (p *policy) looksAt(token signing.Token, use store.Progress) (looks []store.Claim, err error) {
	now := p.now()
	isOnlyID := token.Signer == ""
	signers := p.Format.Signers()
	switch {
	case !isOnlyID:
	case !use.Spent:
		return nil, notRestored("no use of that token id is on record: it is not spent, or has expired")
	case use.UsedAt.IsZero():
		return nil, errUsedElsewhere
	case use.Of.Signer == "":
		// Redis has only the time of use. A fence or a revocation that came after it covers that time too.
		token.IssuedAt = use.UsedAt
	case !slices.Contains(signers, use.Of.Signer):
		return nil, notRestored("it is not a token of this policy")
	case p.Store.Registry && use.Of.Nonce == "":
		return nil, notRestored("the record of its use has no nonce, so give the token itself")
	default:
		token.IssuedAt, signers = use.Of.IssuedAt, []string{use.Of.Signer}
	}
	if p.IsUndated() {
		token.IssuedAt = now
	}
	err = p.validate(token, &decision.Request{Purpose: decision.Peek}, now)
	if err != nil {
		return nil, notRestored("it has expired, or is not valid yet")
	}

	if !isOnlyID {
		look, err := p.claimFor(token, "", true, now)
		return []store.Claim{look}, err
	}
	for _, token.Signer = range signers {
		look := p.claimWithoutSubject(token, "", true, now)
		look.Subject, look.Nonce = use.Of.Subject, use.Of.Nonce
		looks = append(looks, look)
	}
	return looks, nil
}

// requireUsedUp fails unless the token's markers are all that refuses it, and erasing the first gives it one use.
func (p *policy) requireUsedUp(look store.Claim) error {
	unspent := look
	unspent.AsIfUnspent = true
	without, withoutErr := p.lookAtFirstUse(unspent)
	with, withErr := p.spend(look)
	switch {
	case withoutErr != nil || withErr != nil:
		return errStoreIsDown
	case without.State != store.Fresh:
		return notRestored(obstacles[without.State])
	case with.State != store.Spent && p.IsUndated(): // With no signature, a slip of the hand names another token.
		return notRestored("no use of it is on record; unless you have mistyped it, it passes as it is")
	case with.State != store.Spent:
		return notRestored("it is not spent, so it passes as it is")
	case p.MaxUses == 1:
		return nil
	}

	first, err := p.lookAtFirstUse(look)
	switch {
	case err != nil:
		return errStoreIsDown
	case !first.Terms.MoreUses:
		return notRestored("it was spent as a single use, and would now get all of max_uses")
	}
	return nil
}

func (p *policy) lookAtFirstUse(look store.Claim) (store.Outcome, error) {
	ctx, cancel := p.startTimeout(context.Background())
	defer cancel()
	return p.markers.Claim(ctx, look)
}

// eraseFirstUse names the very use that was checked. So of two restores at once, only one takes effect.
func (p *policy) eraseFirstUse(look store.Claim, use store.Progress) error {
	undone, err := p.undo(store.Undo{
		Marker: p.markerOf(look.TokenID, use),
		Reason: store.Restored,
		Nonce:  look.Nonce,
	})
	switch {
	case err != nil:
		return failure.Mark(fmt.Errorf("the store failed, so the token may or may not be restored: %w", err))
	case undone != store.Erased:
		return notRestored("it has just been restored or released by another call")
	}
	p.opened.Log().Info("restored", "policy", p.Name, "token_id", look.TokenID)
	return nil
}
