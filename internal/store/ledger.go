package store

import (
	"errors"
	"time"
)

// Registration is a new token's row in the registry.
type Registration struct {
	Policy, Nonce, Subject string
	IssuedAt, ExpiresAt    time.Time
}

// ErrRejected is a Registration that the table will not take.
var ErrRejected = errors.New("the registry's table rejects that subject")

// Use is one line of the history.
type Use struct {
	TokenID string    `json:"token_id"`
	Subject string    `json:"subject"`
	UsedAt  time.Time `json:"used_at"`
	Number  int32     `json:"-"` // 1 for a token's first use
}

// HistoryQuery asks for the uses of one token, or else of one subject.
type HistoryQuery struct {
	Policy, TokenID, Subject string
	After                    Use // the last of the page before, if there was one
	Limit                    int
}

// Retention says which of a policy's records may go.
type Retention struct {
	Policy                      string
	ExpiredBefore, IssuedBefore time.Time
}
