package admin

import (
	"encoding/json"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/signing"
	"oncegate/internal/web/answer"
)

// Issued is a new token.
type Issued struct {
	Token     string    `json:"token"`
	TokenID   string    `json:"token_id"`
	ExpiresAt time.Time `json:"expires_at"`
}

// Revocation has one of its fields set, or none to revoke all tokens.
type Revocation struct{ Token, TokenID, Subject string }

// IsTokenID reports 64 hex digits in lower case.
func IsTokenID(text string) bool { return tokenIDRule.MatchString(text) }

var (
	tokenIDRule = regexp.MustCompile(`^[0-9a-f]{64}$`)
	errTokenID  = errors.New("token_id must be 64 hex digits")
	errSubject  = errors.New("subject must be a string or a number, and not empty")
)

const longestRevokeWait = 10 * time.Second

func issue(w http.ResponseWriter, r *http.Request, p Policy, line *audit.Line) error {
	var body struct{ Payload, Subject json.RawMessage }
	err := readJSON(w, r, &body)
	switch {
	case err != nil:
		return err
	case (body.Payload == nil) == (body.Subject == nil):
		return errors.New(`send one of {"payload": ...} and {"subject": ...}`)
	case body.Subject != nil && signing.Scalar(body.Subject) == "":
		return errSubject
	}
	token, err := p.IssueJSON(r.Context(), body.Payload, body.Subject)
	if err == nil {
		line.TokenID, line.Subject = p.Identify(token.Token)
		answer.JSON(w, http.StatusCreated, token)
	}
	return err
}

func revoke(w http.ResponseWriter, r *http.Request, p Policy, line *audit.Line) error {
	body := struct {
		Token     string
		TokenID   string `json:"token_id"`
		Subject   json.RawMessage
		All, Wait bool
	}{Wait: true}
	err := readJSON(w, r, &body)
	if err != nil {
		return err
	}
	what := Revocation{Token: body.Token, TokenID: strings.ToLower(body.TokenID), Subject: signing.Scalar(body.Subject)}
	named := 0
	for _, given := range []bool{body.Token != "", body.TokenID != "", body.Subject != nil, body.All} {
		if given {
			named++
		}
	}
	switch {
	case named != 1:
		return errors.New(`send one of {"token": ...}, {"token_id": ...}, {"subject": ...} and {"all": true}`)
	case body.Subject != nil && what.Subject == "":
		return errSubject
	case what.TokenID != "" && !IsTokenID(what.TokenID):
		return errTokenID
	}
	line.Subject = what.Subject
	Target{Token: what.Token, TokenID: what.TokenID}.Describe(p, line)
	if body.All {
		line.Detail = audit.AllTokens
	}
	through, err := p.Revoke(r.Context(), what)
	if err != nil {
		return err
	}
	// Tokens are dated in whole seconds.
	// Answering after the last one that is covered lets the caller issue a new token at once.
	wait := time.Until(through.Truncate(time.Second).Add(time.Second))
	coversNewTokens := body.All || what.Subject != ""
	if coversNewTokens && body.Wait && wait <= longestRevokeWait {
		time.Sleep(wait)
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}
