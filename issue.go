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

	"oncegate/internal/client"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

func (p *policy) IssueJSON(ctx context.Context, payload, subject json.RawMessage) (admin.Issued, error) {
	text := string(payload)
	plain := p.Signing.HasTextPayload() && !p.Store.Registry
	switch {
	case subject != nil && plain:
		text = signing.Scalar(subject)
	case subject != nil:
		text = signing.WithField("{}", p.SubjectField, subject)
	case plain && json.Unmarshal(payload, &text) != nil:
		return admin.Issued{}, errors.New("with payload: text, the payload must be a string")
	}
	return p.Issue(ctx, text)
}

func (p *policy) Issue(ctx context.Context, payload string) (admin.Issued, error) {
	now := p.now()
	row := store.Registration{Policy: p.Name, IssuedAt: now}
	var err error
	if p.Store.Registry {
		row.Nonce = uuid.NewString()
		payload, row.Subject, err = p.registryPayload(payload, row.Nonce)
		if err != nil {
			return admin.Issued{}, err
		}
	}
	raw, err := p.sign(payload, now)
	if err != nil {
		return admin.Issued{}, err
	}
	token, err := p.Format.Verify(raw, client.Request{})
	if err != nil {
		return admin.Issued{}, err
	}
	if p.Store.Registry {
		row.ExpiresAt = now.Add(p.longest[token.Signer].total())
		err := p.withStore(ctx, func(ctx context.Context) error { return p.opened.Ledger.Register(ctx, row) })
		if err != nil {
			return admin.Issued{}, err
		}
	}
	_, until := token.Valid(p.MaxAge)
	return admin.Issued{Token: raw, TokenID: token.ID, ExpiresAt: until.UTC()}, nil
}

// sign gives a JSON object a random nonce, so that no two tokens are alike.
func (p *policy) sign(payload string, now time.Time) (string, error) {
	object := signing.AsObject(payload)
	if !p.Signing.HasTextPayload() && object != nil && object["nonce"] == nil {
		payload = signing.WithField(payload, "nonce", rand.Text())
	}
	return p.Format.Sign(payload, now)
}

// registryPayload is the bare nonce, as in Django's own code, unless there is more to carry than the subject.
func (p *policy) registryPayload(given, nonce string) (payload, subject string, err error) {
	subject = given
	if json.Valid([]byte(given)) {
		subject = signing.Token{Payload: []byte(given)}.Subject(p.SubjectField)
	}
	object := signing.AsObject(given)
	switch {
	case subject == "" || strings.HasPrefix(given, "{") && object == nil:
		return "", "", fmt.Errorf(
			"a registry's row needs a user: give an id such as 123, or a JSON object with the field %s",
			p.SubjectField,
		)
	case object["nonce"] != nil:
		return "", "", errors.New("in registry mode, oncegate chooses the nonce")
	case len(object) > 1 && p.Signing.HasTextPayload():
		return "", "", errors.New("with payload: text, a registry's token holds the nonce and nothing else")
	case p.Signing.Kind().ObjectsOnly && object == nil:
		return signing.WithField(signing.WithField("{}", p.SubjectField, subject), "nonce", nonce), subject, nil
	case len(object) > 1, p.Signing.Kind().ObjectsOnly:
		return signing.WithField(given, "nonce", nonce), subject, nil
	case p.Signing.HasTextPayload():
		return nonce, subject, nil
	}
	return `"` + nonce + `"`, subject, nil
}
