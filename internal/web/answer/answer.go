// Package answer writes a verdict, as headers and as JSON or a page, in the same way for every entry point.
package answer

import (
	"cmp"
	"encoding/json"
	"net/http"
	"strings"
	"time"

	"github.com/munnerz/goautoneg"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/web/pages"
)

type verdictBody struct {
	Result    string          `json:"result"`
	Policy    string          `json:"policy"`
	Message   string          `json:"message,omitempty"`
	Subject   *string         `json:"subject,omitempty"`
	Payload   json.RawMessage `json:"payload,omitempty"`
	TokenID   string          `json:"token_id,omitempty"`
	Receipt   string          `json:"receipt,omitempty"`
	IssuedAt  time.Time       `json:"issued_at,omitzero"`
	ExpiresAt time.Time       `json:"expires_at,omitzero"`
}

// Status gives 401 to a token that is not valid, and 403 to a valid one that may not pass.
func Status(r result.Result) int {
	switch r {
	case result.OK, result.Unspent, result.Unguarded:
		return http.StatusOK
	case result.InProgress, result.OutcomeUnknown:
		return http.StatusConflict
	case result.KeyReused:
		return http.StatusUnprocessableEntity
	case result.StoreUnavailable:
		return http.StatusServiceUnavailable
	case result.Missing, result.Malformed, result.TooLarge, result.BadSignature, result.BadPayload,
		result.Expired, result.NotYetValid:
		return http.StatusUnauthorized
	}
	return http.StatusForbidden
}

// An office suite opens the browser only after a 200 with a page. To a gateway or an application a 200 means
// "let it through", so they get a refusal with this header, and change its status themselves.
const clientStatusHeader = "X-Token-Client-Status"

// Verdict writes a verdict as JSON, or a refusal as a page if the client prefers one.
func Verdict(w http.ResponseWriter, r *http.Request, v *decision.Verdict) {
	writeVerdict(w, r, v, http.StatusForbidden, pages.Page{})
}

func writeVerdict(w http.ResponseWriter, r *http.Request, v *decision.Verdict, officeStatus int, page pages.Page) {
	SetHeaders(w.Header(), v)
	body := verdictBody{
		Result:  v.Result.String(),
		Policy:  policyOf(v).Name,
		Message: cmp.Or(v.Detail, v.Result.Message()),
	}
	page.Result = body.Result
	page.Name = pageNames[v.Earlier]
	page.Detail = v.Detail
	page.Reference = v.ID

	switch {
	case v.Result.Passes():
		body.Subject = &v.Subject
		body.Payload = v.Token.Payload
		body.TokenID = v.Token.ID
		body.Receipt = v.Receipt
		body.IssuedAt = v.IssuedAt.UTC()
		body.ExpiresAt = v.ExpiresAt.UTC()
		JSON(w, Status(v.Result), body)
	case policyOf(v).IsKeyed():
		refuseKey(w, v)
	case v.Result == result.Probe && client.IsOffice(r.Header):
		w.Header().Set(clientStatusHeader, "200")
		writePage(w, r, officeStatus, policyOf(v), page)
	case wantsPage(r, v):
		writePage(w, r, Status(v.Result), policyOf(v), page)
	default:
		JSON(w, Status(v.Result), body)
	}
}

// ToClient answers a client's request that does not reach the application. It is Verdict, except
// that it also answers a click on the button. r may be a gateway's request, which has the client's headers.
// officeStatus is the status of the refusal that an office suite gets.
func ToClient(w http.ResponseWriter, r *http.Request, original client.Request, v *decision.Verdict, officeStatus int) {
	allowOrigin(w.Header(), r.Header, v)
	for _, cookie := range v.Cookies {
		http.SetCookie(w, cookie)
	}
	if v.Result == result.Confirm && original.Method == http.MethodPost && v.Given != "" {
		redirectClick(w, original, v)
		return
	}
	writeVerdict(w, r, v, officeStatus, pageOnSite(original, v))
}

// pageNames are the pages that say more than the one for replayed.
var pageNames = map[decision.Earlier]string{
	decision.StillRunning:    pages.InProgress,
	decision.WorkedHere:      pages.Worked,
	decision.UnconfirmedHere: pages.UsedHere,
	decision.TooManyTries:    pages.TooManyTries,
}

// pageOnSite begins a page that is shown at the link's own address, and so can lead to the site.
func pageOnSite(original client.Request, v *decision.Verdict) pages.Page {
	tokenIsInURL := v.Given != "" && strings.Contains(signing.Unescape(original.URI), v.Given)
	return pages.Page{IsOnSite: true, CanBeOpened: original.Method == http.MethodGet || tokenIsInURL}
}

// NoAnswer tells the proxy's client that the application did not answer a request which had passed.
func NoAnswer(
	w http.ResponseWriter,
	r *http.Request,
	original client.Request,
	v *decision.Verdict,
	status int,
	settled decision.Settlement,
) {
	allowOrigin(w.Header(), r.Header, v)
	SetID(w.Header(), v)
	if policyOf(v).IsKeyed() && v.Result == result.OK {
		noAnswerToKey(w, status, v, settled.OutcomeUnknown)
		return
	}
	if !wantsPage(r, v) {
		Error(w, status, "The application did not answer.")
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	page := pageOnSite(original, v)
	page.Result = pages.NoAnswer
	page.Reference = v.ID
	writePage(w, r, status, policyOf(v), page)
}

var noPolicy = &settings.Policy{}

func policyOf(v *decision.Verdict) *settings.Policy { return cmp.Or(v.Policy, noPolicy) }

func writePage(w http.ResponseWriter, r *http.Request, status int, p *settings.Policy, page pages.Page) {
	page.Policy = p.Name
	page.HelpURL = p.HelpURL
	pages.Set(p.Pages).Write(w, r, status, page)
}

// wantsPage gives a client that has no preference JSON, except where only a page makes sense.
func wantsPage(r *http.Request, v *decision.Verdict) bool {
	if policyOf(v).IsCall() { // Java's client prefers HTML unless it is told otherwise.
		return false
	}
	offers := []string{"application/json", "text/html"}
	if v.Result == result.Confirm {
		offers = []string{"text/html", "application/json"}
	}
	accept := r.Header.Get("Accept")
	accept = accept[:min(len(accept), 1024)] // Parsing a long one would take a hundred times its size.
	return cmp.Or(goautoneg.Negotiate(accept, offers), offers[0]) == "text/html"
}

// Error answers a request that never came to a verdict.
func Error(w http.ResponseWriter, status int, message string) {
	JSON(w, status, map[string]string{"message": message})
}

// JSON writes an answer that no cache may keep.
func JSON(w http.ResponseWriter, status int, body any) {
	writeJSON(w, status, "application/json", body)
}

func writeJSON(w http.ResponseWriter, status int, mediaType string, body any) {
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // It fails only when the client has gone.
}
