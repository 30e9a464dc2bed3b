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

	"oncegate/internal/decision"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

func (m *manager) IssueJSON(ctx context.Context, payload, subject json.RawMessage) (decision.Issued, error) {
	text, plain := string(payload), m.Signing.Text && !m.Store.Registry
	switch {
	case subject != nil && plain:
		text = signing.Scalar(subject)
	case subject != nil:
		text = signing.WithField("{}", m.SubjectField, subject)
	case plain && json.Unmarshal(payload, &text) != nil:
		return decision.Issued{}, errors.New("with payload: text, the payload must be a string")
	}
	return m.Issue(ctx, text)
}

func (m *manager) Issue(ctx context.Context, payload string) (decision.Issued, error) {
	now := m.now()
	row := store.Registration{Policy: m.Name, IssuedAt: now}
	var err error
	if m.Store.Registry {
		row.Nonce = uuid.NewString()
		if payload, row.Subject, err = m.registryPayload(payload, row.Nonce); err != nil {
			return decision.Issued{}, err
		}
	}
	raw, err := m.sign(payload, now)
	if err != nil {
		return decision.Issued{}, err
	}
	token, err := m.Format.Verify(raw)
	if err != nil {
		return decision.Issued{}, err
	}
	if m.Store.Registry {
		row.ExpiresAt = now.Add(m.longest[token.Signer].total())
		if err := m.withStore(ctx, func(ctx context.Context) error { return m.opened.Ledger.Register(ctx, row) }); err != nil {
			return decision.Issued{}, err
		}
	}
	_, until := token.Valid(m.MaxAge)
	return decision.Issued{Token: raw, TokenID: token.ID, ExpiresAt: until.UTC()}, nil
}

// sign gives a JSON object a random nonce, so that no two tokens are alike.
func (m *manager) sign(payload string, now time.Time) (string, error) {
	if object := signing.AsObject(payload); !m.Signing.Text && object != nil && object["nonce"] == nil {
		payload = signing.WithField(payload, "nonce", rand.Text())
	}
	return m.Format.Sign(payload, now)
}

// registryPayload is the bare nonce, as in Django's own code, unless there is more to carry than the subject.
func (m *manager) registryPayload(given, nonce string) (payload, subject string, err error) {
	if subject = given; json.Valid([]byte(given)) {
		subject = signing.Token{Payload: []byte(given)}.Subject(m.SubjectField)
	}
	object := signing.AsObject(given)
	switch {
	case subject == "" || strings.HasPrefix(given, "{") && object == nil:
		return "", "", fmt.Errorf("a registry's row needs a user: give an id such as 123, or a JSON object with the field %s", m.SubjectField)
	case object["nonce"] != nil:
		return "", "", errors.New("in registry mode, oncegate chooses the nonce")
	case len(object) > 1 && m.Signing.Text:
		return "", "", errors.New("with payload: text, a registry's token holds the nonce and nothing else")
	case m.Signing.Kind().ObjectsOnly && object == nil:
		return signing.WithField(signing.WithField("{}", m.SubjectField, subject), "nonce", nonce), subject, nil
	case len(object) > 1, m.Signing.Kind().ObjectsOnly:
		return signing.WithField(given, "nonce", nonce), subject, nil
	case m.Signing.Text:
		return nonce, subject, nil
	}
	return `"` + nonce + `"`, subject, nil
}
