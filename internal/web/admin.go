package web

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"oncegate/internal/decision"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// adminRoutes asks for the admin token before anything else, so that no one learns even a policy's name without it.
func adminRoutes(gate decision.Gate) http.HandlerFunc {
	mux := http.NewServeMux()
	for pattern, handle := range map[string]func(http.ResponseWriter, *http.Request, decision.Policy) error{
		"POST /admin/tokens/{policy}":  issue,
		"POST /admin/revoke/{policy}":  revoke,
		"GET /admin/history/{policy}":  showHistory,
		"GET /admin/fence/{policy}":    showFence,
		"DELETE /admin/fence/{policy}": liftFence,
	} {
		mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
			if p, found := gate.Policy(r.PathValue("policy")); !found {
				writeError(w, http.StatusNotFound, "no such policy")
			} else if err := handle(w, r, p); err != nil {
				writeError(w, adminStatus(err), err.Error())
			}
		})
	}
	return func(w http.ResponseWriter, r *http.Request) {
		token := gate.Config().AdminToken
		given, _ := first(inBearer(r.Header))
		got, want := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(token)) // Hashing hides the token's length too.
		switch {
		case token == "":
			http.NotFound(w, r)
		case subtle.ConstantTimeCompare(got[:], want[:]) != 1:
			w.Header().Set("WWW-Authenticate", `Bearer realm="oncegate admin"`)
			writeError(w, http.StatusUnauthorized, "send the admin token as Authorization: Bearer")
		default:
			mux.ServeHTTP(w, r)
		}
	}
}

func adminStatus(err error) int {
	switch {
	case decision.IsFailure(err):
		return http.StatusServiceUnavailable
	case errors.Is(err, store.ErrRejected):
		return http.StatusUnprocessableEntity
	case errors.Is(err, store.ErrNewLoss):
		return http.StatusConflict
	case errors.Is(err, errTooLarge):
		return http.StatusRequestEntityTooLarge
	}
	return http.StatusBadRequest
}

func readJSON(w http.ResponseWriter, r *http.Request, into any) error {
	body, err := readBody(w, r)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if !json.Valid(body) || decoder.Decode(into) != nil { // its errors could quote a token
		return errors.New("the body is not a JSON object, or has an unknown field, or a field of the wrong type")
	}
	return nil
}

func showFence(w http.ResponseWriter, r *http.Request, p decision.Policy) error {
	fence, err := p.Fence(r.Context())
	if err == nil {
		writeJSON(w, http.StatusOK, fence)
	}
	return err
}

func liftFence(w http.ResponseWriter, r *http.Request, p decision.Policy) error {
	err := p.LiftFence(r.Context())
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}

const longestRevokeWait = 10 * time.Second

var (
	tokenIDRule = regexp.MustCompile(`^[0-9a-f]{64}$`)
	errTokenID  = errors.New("token_id must be 64 hex digits")
	errSubject  = errors.New("subject must be a string or a number, and not empty")
)

func issue(w http.ResponseWriter, r *http.Request, p decision.Policy) error {
	var body struct{ Payload, Subject json.RawMessage }
	switch err := readJSON(w, r, &body); {
	case err != nil:
		return err
	case (body.Payload == nil) == (body.Subject == nil):
		return errors.New(`send one of {"payload": ...} and {"subject": ...}`)
	case body.Subject != nil && signing.Scalar(body.Subject) == "":
		return errSubject
	}
	token, err := p.IssueJSON(r.Context(), body.Payload, body.Subject)
	if err == nil {
		writeJSON(w, http.StatusCreated, token)
	}
	return err
}

func revoke(w http.ResponseWriter, r *http.Request, p decision.Policy) error {
	body := struct {
		Token     string
		TokenID   string `json:"token_id"`
		Subject   json.RawMessage
		All, Wait bool
	}{Wait: true}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	what, named := decision.Revocation{Token: body.Token, TokenID: strings.ToLower(body.TokenID), Subject: signing.Scalar(body.Subject)}, 0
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
	case what.TokenID != "" && !tokenIDRule.MatchString(what.TokenID):
		return errTokenID
	}
	through, err := p.Revoke(r.Context(), what)
	if err != nil {
		return err
	}
	// Tokens are dated in whole seconds. Answering after the last one that is covered lets the caller issue a new token at once.
	if wait := time.Until(through.Truncate(time.Second).Add(time.Second)); (body.All || what.Subject != "") && body.Wait && wait <= longestRevokeWait {
		time.Sleep(wait)
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

const defaultPage, maxPage = 100, 1000

var cursorRule = regexp.MustCompile(`^(\d{1,15})-(-?\d{1,9})-([0-9a-f]{64})$`)

func showHistory(w http.ResponseWriter, r *http.Request, p decision.Policy) error {
	q, err := historyQuery(r)
	if err != nil {
		return err
	}
	q.Limit++ // one more shows whether there is a next page
	var page struct {
		Uses []store.Use `json:"uses"`
		Next *string     `json:"next"`
	}
	if page.Uses, err = p.History(r.Context(), q); err != nil {
		return err
	}
	if len(page.Uses) == q.Limit {
		page.Uses = page.Uses[:q.Limit-1]
		last := page.Uses[len(page.Uses)-1]
		page.Next = new(fmt.Sprintf("%d-%d-%s", last.UsedAt.UnixMilli(), last.Number, last.TokenID))
	}
	writeJSON(w, http.StatusOK, page)
	return nil
}

func historyQuery(r *http.Request) (q store.HistoryQuery, err error) {
	values := r.URL.Query()
	q = store.HistoryQuery{Subject: values.Get("subject"), TokenID: strings.ToLower(values.Get("token_id")), Limit: defaultPage}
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
