package main

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// issued is a new token.
type issued struct {
	Token     string    `json:"token"`
	TokenID   string    `json:"token_id"`
	ExpiresAt time.Time `json:"expires_at"`
}

// issue signs a payload, and in registry mode inserts its row. An error is the caller's
// mistake, unless it is a failure.
func (p *policy) issue(ctx context.Context, payload string) (issued, error) {
	now := p.now()
	row := store.Registration{Policy: p.name, IssuedAt: now}
	var err error
	if p.store.registry {
		row.Nonce = uuid.NewString()
		if payload, row.Subject, err = p.registryPayload(payload, row.Nonce); err != nil {
			return issued{}, err
		}
	}
	raw, err := p.sign(payload, now)
	if err != nil {
		return issued{}, err
	}
	token, err := p.format.Verify(raw)
	if err != nil {
		return issued{}, err
	}
	if p.store.registry {
		reach := p.reaches[token.Signer]
		row.ExpiresAt = now.Add(reach.maxAge + reach.clockSkew)
		ctx, cancel := context.WithTimeout(ctx, p.storeTimeout)
		defer cancel()
		if err := p.ledger().Register(ctx, row); errors.Is(err, store.ErrRejected) {
			return issued{}, err
		} else if err != nil {
			return issued{}, failed(p.blacklist.explain(err))
		}
	}
	_, until := token.Valid(p.maxAge)
	return issued{raw, token.ID, until.UTC()}, nil
}

// sign gives a JSON object a random nonce, so that no two tokens are alike.
func (p *policyConfig) sign(payload string, now time.Time) (string, error) {
	if object := signing.AsObject(payload); !p.signing.Text && object != nil && object["nonce"] == nil {
		payload = signing.WithField(payload, "nonce", rand.Text())
	}
	return p.format.Sign(payload, now)
}

// registryPayload is the bare nonce, as in Django's own code, unless there is more to carry than the subject.
func (p *policyConfig) registryPayload(given, nonce string) (payload, subject string, err error) {
	if subject = given; json.Valid([]byte(given)) {
		subject = signing.Token{Payload: []byte(given)}.Subject(p.subjectField)
	}
	object := signing.AsObject(given)
	switch {
	case subject == "" || strings.HasPrefix(given, "{") && object == nil:
		return "", "", fmt.Errorf("a registry's row needs a user: give the subject, or a JSON object with the field %s", p.subjectField)
	case object["nonce"] != nil:
		return "", "", errors.New("in registry mode, oncegate chooses the nonce")
	case len(object) > 1 && p.signing.Text:
		return "", "", errors.New("with payload: text, a registry's token holds the nonce and nothing else")
	case p.signing.Kind().ObjectsOnly && object == nil:
		return signing.WithField(signing.WithField("{}", p.subjectField, subject), "nonce", nonce), subject, nil
	case len(object) > 1, p.signing.Kind().ObjectsOnly:
		return signing.WithField(given, "nonce", nonce), subject, nil
	case p.signing.Text:
		return nonce, subject, nil
	}
	return `"` + nonce + `"`, subject, nil
}

// nonceOf reads a registry token's payload, which is a UUID or has one as its nonce field.
func nonceOf(token signing.Token) (string, error) {
	nonce, err := uuid.Parse(token.Subject("nonce"))
	if err != nil {
		return "", signing.ErrBadPayload
	}
	return nonce.String(), nil
}
