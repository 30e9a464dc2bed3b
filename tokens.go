package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"

	"oncegate/internal/admin"
	"oncegate/internal/answer"
	"oncegate/internal/signing"
	"oncegate/internal/store"
	"oncegate/internal/tidy"
)

// read checks the signature, of the text as it came or else of a tidied spelling.
func (p *policyConfig) read(text string) (token signing.Token, err error) {
	for spelling := range tidy.Spellings(text) {
		token, failure := p.format.Verify(spelling)
		if !errors.Is(failure, signing.ErrMalformed) && !errors.Is(failure, signing.ErrBadSignature) {
			return token, failure
		}
		err = cmp.Or(err, failure)
	}
	return token, err
}

// binds checks the path and the method that the token names.
func (p *policyConfig) binds(token signing.Token, req request) error {
	path, method := token.Field(p.pathField), token.Field(p.methodField)
	switch {
	case p.pathField != "" && path == "", p.methodField != "" && method == "":
		return signing.ErrBadPayload
	case path != "" && path != req.path, method != "" && !req.anyMethod && !strings.EqualFold(method, req.method):
		return answer.ErrWrongRequest
	}
	return nil
}

// IssueJSON turns what an operator sent into the text that issue takes.
func (p *policy) IssueJSON(ctx context.Context, payload, subject json.RawMessage) (admin.Issued, error) {
	text, plain := string(payload), p.signing.Text && !p.store.Registry
	switch {
	case subject != nil && plain:
		text = signing.Scalar(subject)
	case subject != nil:
		text = signing.WithField("{}", p.subjectField, subject)
	case plain && json.Unmarshal(payload, &text) != nil:
		return admin.Issued{}, errors.New("with payload: text, the payload must be a string")
	}
	return p.issue(ctx, text)
}

// issue signs a payload, and in registry mode inserts its row. An error is the caller's
// mistake, unless it is a failure.
func (p *policy) issue(ctx context.Context, payload string) (admin.Issued, error) {
	now := p.now()
	row := store.Registration{Policy: p.name, IssuedAt: now}
	var err error
	if p.store.Registry {
		row.Nonce = uuid.NewString()
		if payload, row.Subject, err = p.registryPayload(payload, row.Nonce); err != nil {
			return admin.Issued{}, err
		}
	}
	raw, err := p.sign(payload, now)
	if err != nil {
		return admin.Issued{}, err
	}
	token, err := p.format.Verify(raw)
	if err != nil {
		return admin.Issued{}, err
	}
	if p.store.Registry {
		row.ExpiresAt = now.Add(p.reaches[token.Signer].span())
		if err := p.withStore(ctx, func(ctx context.Context) error { return p.watched.Ledger.Register(ctx, row) }); err != nil {
			return admin.Issued{}, err
		}
	}
	_, until := token.Valid(p.maxAge)
	return admin.Issued{Token: raw, TokenID: token.ID, ExpiresAt: until.UTC()}, nil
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
		return "", "", fmt.Errorf("a registry's row needs a user: give an id such as 123, or a JSON object with the field %s", p.subjectField)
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
