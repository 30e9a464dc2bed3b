package admin

import (
	"errors"
	"net/http"
	"strings"

	"oncegate/internal/audit"
)

// ErrNotRestored is followed by the reason.
var ErrNotRestored = errors.New("the token was not restored")

// Target names one token, by one of its fields.
type Target struct {
	Token   string `json:"token"`
	TokenID string `json:"token_id"`
}

// Describe says in a line of the audit log which token is meant.
func (what Target) Describe(p Policy, line *audit.Line) {
	line.TokenID = what.TokenID
	if what.Token != "" {
		line.TokenID, line.Subject = p.Identify(what.Token)
	}
}

func restore(w http.ResponseWriter, r *http.Request, p Policy, line *audit.Line) error {
	var what Target
	err := readJSON(w, r, &what)
	what.TokenID = strings.ToLower(what.TokenID)
	switch {
	case err != nil:
		return err
	case (what.Token == "") == (what.TokenID == ""):
		return errors.New(`send one of {"token": ...} and {"token_id": ...}`)
	case what.TokenID != "" && !IsTokenID(what.TokenID):
		return errTokenID
	}
	what.Describe(p, line)
	err = p.Restore(r.Context(), what)
	if err == nil {
		w.WriteHeader(http.StatusNoContent)
	}
	return err
}
