package api

import (
	"errors"
	"net/http"
	"strings"

	"oncegate/internal/failure"
	"oncegate/internal/locate"
	"oncegate/internal/settings"
	"oncegate/internal/web/answer"
	"oncegate/internal/web/body"
)

// Release serves /release.
func (h *Handlers) Release(w http.ResponseWriter, r *http.Request, p *settings.Policy) {
	call, err := readCall(w, r)
	if errors.Is(err, body.ErrTooLarge) {
		answer.Error(w, http.StatusRequestEntityTooLarge, "the body is over 64 KiB")
		return
	}
	receipt := strings.TrimSpace(locate.Receipt(call))
	if receipt == "" {
		answer.Error(w, http.StatusBadRequest, "send one receipt, as the field receipt of a form or a JSON object")
		return
	}

	err = h.gate.Release(p.Name, receipt)
	switch {
	case err == nil:
		w.WriteHeader(http.StatusNoContent)
	case failure.Is(err):
		answer.Error(w, http.StatusServiceUnavailable, err.Error())
	default:
		answer.Error(w, http.StatusConflict, err.Error())
	}
}
