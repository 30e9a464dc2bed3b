package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"oncegate/internal/signing"
	"oncegate/internal/store"
)

const (
	longestRevokeWait    = 10 * time.Second
	defaultPage, maxPage = 100, 1000
)

var (
	tokenIDRule = regexp.MustCompile(`^[0-9a-f]{64}$`)
	cursorRule  = regexp.MustCompile(`^(\d{1,15})-(\d{1,9})-([0-9a-f]{64})$`)
	errTokenID  = errors.New("token_id must be 64 hex digits")
)

func issueToken(w http.ResponseWriter, r *http.Request, p *policy) error {
	var body struct{ Payload, Subject json.RawMessage }
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	payload := string(body.Payload)
	switch {
	case (body.Payload == nil) == (body.Subject == nil), body.Subject != nil && asSubject(body.Subject) == "":
		return errors.New(`send {"payload": ...}, or {"subject": ...} with a string or a number`)
	case body.Subject != nil && (p.store.registry || !p.signing.Text):
		payload = signing.WithField("{}", p.subjectField, body.Subject)
	case body.Subject != nil:
		payload = asSubject(body.Subject)
	case p.signing.Text && !p.store.registry && json.Unmarshal(body.Payload, &payload) != nil:
		return errors.New("with payload: text, the payload must be a string")
	}
	token, err := p.issue(r.Context(), payload)
	if err == nil {
		writeJSON(w, http.StatusCreated, token)
	}
	return err
}

// asSubject is the text of a JSON string or number, or "".
func asSubject(value json.RawMessage) string {
	if signing.AsObject(string(value)) != nil {
		return ""
	}
	return signing.Token{Payload: value}.Subject("")
}

type revokeBody struct {
	Token   string
	TokenID string `json:"token_id"`
	Subject json.RawMessage
	All     bool
	Wait    *bool
}

func revokeTokens(w http.ResponseWriter, r *http.Request, p *policy) error {
	var body revokeBody
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	revocations, err := p.revocations(body)
	if err != nil {
		return err
	}
	for _, revocation := range revocations {
		ctx, cancel := context.WithTimeout(r.Context(), p.storeTimeout)
		err := p.blacklist.Revoke(ctx, revocation)
		cancel()
		if err != nil {
			return failed(p.blacklist.explain(err))
		}
	}
	p.blacklist.log.Info("revoked", "policy", p.name, "target", revocations[0].Target)
	// Tokens are dated in whole seconds. Answering after the last one that is covered lets the caller issue a new token at once.
	wait := revocations[0].Through.Truncate(time.Second).Add(time.Second).Sub(p.now())
	if (body.All || body.Subject != nil) && (body.Wait == nil || *body.Wait) && wait <= longestRevokeWait {
		time.Sleep(wait)
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// revocations covers tokens issued up to now, on any clock.
func (p *policy) revocations(body revokeBody) ([]store.Revocation, error) {
	now, reach := p.now(), p.longestReach()
	var list []store.Revocation
	add := func(target string, issuedAt time.Time) {
		list = append(list, store.Revocation{
			Signers: p.format.Signers(), Target: target,
			Through: issuedAt.Add(reach.clockSkew), Expired: now.Add(-reach.maxAge - reach.clockSkew),
		})
	}
	if body.All {
		add(store.TargetAll, now)
	}
	if body.Subject != nil {
		if asSubject(body.Subject) == "" {
			return nil, errors.New("subject must be a string or a number, and not empty")
		}
		add(store.TargetSubject(asSubject(body.Subject)), now)
	}
	if id := strings.ToLower(body.TokenID); id != "" {
		if !tokenIDRule.MatchString(id) {
			return nil, errTokenID
		}
		add(store.TargetToken(id), now)
	}
	if (len(list) == 0) == (body.Token == "") || len(list) > 1 {
		return nil, errors.New(`send one of {"token": ...}, {"token_id": ...}, {"subject": ...} and {"all": true}`)
	}
	if body.Token != "" {
		token, err := p.read(body.Token)
		if err != nil {
			return nil, fmt.Errorf("that is not a token of this policy: %w", err)
		}
		latest := time.UnixMilli(max(now.UnixMilli(), token.Issued(0).UnixMilli()))
		add(store.TargetToken(token.ID), latest)
		if nonce, err := nonceOf(token); err == nil && p.store.registry {
			add(store.TargetNonce(nonce), latest)
		}
	}
	return list, nil
}

func showHistory(w http.ResponseWriter, r *http.Request, p *policy) error {
	if p.ledger() == nil {
		return errors.New("only SQLite and PostgreSQL stores keep a history")
	}
	q, err := historyQuery(r, p.name)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(r.Context(), p.storeTimeout)
	defer cancel()
	q.Limit++ // one more shows whether there is a next page
	var page struct {
		Uses []store.Use `json:"uses"`
		Next *string     `json:"next"`
	}
	if page.Uses, err = p.ledger().History(ctx, q); err != nil {
		return failed(p.blacklist.explain(err))
	}
	if len(page.Uses) == q.Limit {
		page.Uses = page.Uses[:q.Limit-1]
		last := page.Uses[len(page.Uses)-1]
		page.Next = new(fmt.Sprintf("%d-%d-%s", last.UsedAt.UnixMilli(), last.Number, last.TokenID))
	}
	writeJSON(w, http.StatusOK, page)
	return nil
}

func historyQuery(r *http.Request, policy string) (q store.HistoryQuery, err error) {
	values := r.URL.Query()
	q = store.HistoryQuery{Policy: policy, Subject: values.Get("subject"), TokenID: strings.ToLower(values.Get("token_id")), Limit: defaultPage}
	if (q.Subject == "") == (q.TokenID == "") {
		return q, errors.New("ask with ?subject= or with ?token_id=")
	}
	if q.TokenID != "" && !tokenIDRule.MatchString(q.TokenID) {
		return q, errTokenID
	}
	if values.Has("limit") {
		if q.Limit, err = strconv.Atoi(values.Get("limit")); err != nil || q.Limit < 1 || q.Limit > maxPage {
			return q, fmt.Errorf("limit must be from 1 to %d", maxPage)
		}
	}
	if next := values.Get("next"); next != "" {
		parts := cursorRule.FindStringSubmatch(next)
		if parts == nil {
			return q, errors.New("next must be the value that the page before gave")
		}
		millis, _ := strconv.ParseInt(parts[1], 10, 64)
		number, _ := strconv.ParseInt(parts[2], 10, 32)
		q.After = store.Use{UsedAt: time.UnixMilli(millis), Number: int32(number), TokenID: parts[3]}
	}
	return q, nil
}
