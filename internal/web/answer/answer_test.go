package answer

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/signing"
)

func TestARefusalShowsNothingOfItsToken(t *testing.T) {
	for outcome := range result.Count {
		for _, accept := range []string{"application/json", "text/html"} {
			v := decision.Verdict{
				Result:  outcome,
				Given:   "the-token",
				Token:   signing.Token{Text: "the-token", ID: "the-id", Payload: []byte(`"the-payload"`)},
				Subject: "the-subject",
				Receipt: "the-receipt",
			}
			r, w := httptest.NewRequest(http.MethodGet, "/", nil), httptest.NewRecorder()
			r.Header.Set("Accept", accept)
			Verdict(w, r, &v)
			all := fmt.Sprint(w.Header(), w.Body)
			for _, part := range []string{"the-id", "the-payload", "InRoZS1wYXlsb2FkIg", "the-subject", "the-receipt"} {
				expect.Equal(t, fmt.Sprint(outcome, " as ", accept, " shows ", part), strings.Contains(all, part), outcome.Passes())
			}
			expect.Equal(t, "the token itself", strings.Contains(all, "the-token"), false)
		}
	}
}

func TestAClickNeverLeadsOffTheSite(t *testing.T) {
	for path, want := range map[string]string{
		"//evil.example/a": "/.//evil.example/a",
		`/\evil.example`:   "/%5Cevil.example",
		"/\t/evil.example": "/%09/evil.example",
		"evil.example/a":   "/evil.example/a",
	} {
		click, w := client.Request{Method: http.MethodPost, URI: path + `?a=\`}, httptest.NewRecorder()
		ToClient(w, httptest.NewRequest(http.MethodGet, "/", nil), click, &decision.Verdict{Result: result.Confirm, Given: "a"}, 0)
		expect.Equal(t, "Location", w.Header().Get("Location"), want+`?a=\`)
	}
}
