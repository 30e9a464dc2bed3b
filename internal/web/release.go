package web

import (
	"errors"
	"net/http"
	"slices"
	"strings"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

// These two pass between oncegate and the application, and never reach the client.
const (
	receiptHeader = "X-Token-Receipt"
	releaseHeader = "X-Token-Release"
)

// receiptOf is what the application gets. Without asked, only the proxy may use the receipt.
func receiptOf(p *settings.Policy, v decision.Verdict) string {
	if !p.ReleaseOn.Asked {
		return ""
	}
	return v.Receipt
}

// serveRelease reads the receipt from the body alone, since a URL ends up in logs.
func serveRelease(w http.ResponseWriter, r *http.Request, p decision.Verifier) {
	posted, err := inBody(w, r)
	receipt := strings.TrimSpace(only(posted["receipt"]))
	switch {
	case errors.Is(err, errTooLarge):
		writeError(w, http.StatusRequestEntityTooLarge, "the body is over 64 KiB")
	case receipt == "":
		writeError(w, http.StatusBadRequest, "send one receipt, as the field receipt of a form or a JSON object")
	case !p.Settings().ReleaseOn.Asked:
		writeError(w, http.StatusConflict, "the policy's release_on does not have asked")
	default:
		switch err := p.Release(receipt, decision.ReleasedAsAsked); {
		case err == nil:
			w.WriteHeader(http.StatusNoContent)
		case decision.IsFailure(err):
			writeError(w, http.StatusServiceUnavailable, err.Error())
		default:
			writeError(w, http.StatusConflict, err.Error())
		}
	}
}

// reasonToRelease is "" unless release_on covers the application's answer.
func reasonToRelease(on settings.ReleaseOn, answer *http.Response, token string) string {
	switch {
	case on.Asked && asksForRelease(answer):
		return decision.ReleasedAsAsked
	case on.Redirect && redirectsTo(answer, token):
		return decision.ReleasedByRedirect
	case on.Status(answer.StatusCode):
		return decision.ReleasedByStatus
	}
	return ""
}

func asksForRelease(answer *http.Response) bool {
	return strings.EqualFold(answer.Header.Get(releaseHeader), "true")
}

var redirects = []int{http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect}

// redirectsTo knows a token by the end of its signature, since a signed URL's path may have gained or lost a slash.
func redirectsTo(answer *http.Response, token string) bool {
	end := signing.Trim(token)
	end = end[max(0, len(end)-signing.MinToken+1):]
	return slices.Contains(redirects, answer.StatusCode) && strings.Contains(fullyDecoded(answer.Header.Get("Location")), end)
}

// fullyDecoded takes off the layers of encoding that a link gains when it is put in ?next=, again and again.
func fullyDecoded(text string) string {
	for range 8 {
		text = signing.Unescape(text)
	}
	return text
}
