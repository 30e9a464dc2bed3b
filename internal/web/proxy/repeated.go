package proxy

import (
	"maps"
	"net/http"
	"strconv"

	"oncegate/internal/decision"
	"oncegate/internal/listen"
)

// sendKept gives a repeat the first answer, as the first request would have got it.
func sendKept(w http.ResponseWriter, r *http.Request, v decision.Verdict) {
	defer v.Answer.Close()
	listen.StartStreaming(w, r, false)

	h := w.Header()
	h["Content-Type"] = nil // If the application named no type, net/http must not guess one.
	maps.Copy(h, v.Answer.Header)
	h.Del("Date")
	h.Set("Content-Length", strconv.Itoa(len(v.Answer.Body)))
	h.Set("X-Token-Result", v.Result.String())
	if v.Policy.IsKeyed() {
		h.Set("Idempotent-Replayed", "true")
	}
	prepareAnswer(h, v, nil)
	w.WriteHeader(v.Answer.Status)
	_, _ = w.Write(v.Answer.Body) // It fails only when the client has gone.
}
