// Package store holds what every store is asked, and what it answers.
package store

import "time"

// Claim is one attempt to use a token.
type Claim struct {
	Policy   string
	TokenID  string
	Nonce    string // in registry mode, the row to spend
	Key      string // the marker's name in Redis
	Signer   string // the fingerprint of the key that signed the token
	Subject  string
	IssuedAt time.Time

	// Attempt tells a repeat of this same claim, which is no replay, from any other.
	Attempt uint64
	Now     time.Time
	// TTL is how long from Now the use must be remembered.
	TTL time.Duration
	// MaxAge and ClockSkew are the longest of any policy that accepts the token.
	MaxAge, ClockSkew time.Duration
	// Further asks for one of this many uses after the first. At 0, the claim is for the first.
	Further int
	// IgnoreLoss lets the token past a fence.
	IgnoreLoss bool
	// Peek asks for the outcome and spends nothing.
	Peek bool
}

// State is what a store knew of a token before the claim.
type State int

// The zero State is no answer at all, and never passes.
const (
	_     State = iota
	Fresh       // never used, or used by this same attempt
	Spent
	Lost // it may have been spent, and the record of that is gone
	Revoked
	Unknown // the registry has no such row
)

// Outcome answers a Claim.
type Outcome struct {
	State    State
	Subject  string    // where the store knows better than the claim
	FirstUse time.Time // of a Spent token, where the store knows it
	// Reusable is set on a Spent token whose record is oncegate's own, and surely of its first use.
	Reusable bool
}
