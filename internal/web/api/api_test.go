package api

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"oncegate/internal/advice"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/settings"
)

// refusingGate refuses each request for its fault, as the decision does.
type refusingGate struct{ Gate }

func (refusingGate) Decide(r decision.Request) decision.Verdict {
	return decision.Verdict{Result: result.RefusalFor(r.Fault).Result}
}

type endless struct{ read int }

func (e *endless) Read(p []byte) (int, error) { e.read += len(p); return len(p), nil }

func TestALargeBodyIsNotRead(t *testing.T) {
	h := New(refusingGate{}, &advice.Log{})
	for length, most := range map[int64]int{1 << 30: 0, -1: 64<<10 + 1} {
		body := &endless{}
		r, w := httptest.NewRequest(http.MethodPost, "/verify", body), httptest.NewRecorder()
		r.ContentLength = length
		h.Ask(decision.Verify)(w, r, &settings.Policy{})
		expect.Equal(t, "result", w.Header().Get("X-Token-Result"), "too_large")
		expect.Equal(t, "bytes read", body.read, most)

		r, w = httptest.NewRequest(http.MethodPost, "/release", &endless{}), httptest.NewRecorder()
		r.ContentLength = length
		h.Release(w, r, &settings.Policy{})
		expect.Equal(t, "the status at /release", w.Code, http.StatusRequestEntityTooLarge)
	}
}
