package store

// This file is about a use after its claim: whether it still runs, how it ended, and the answer that it left.
// No token passes on any of this, so a store need not notice when it is lost.

import (
	"context"
	"encoding/json"
	"time"
)

// Kind says when a use stops running. Markers store the number, so it must not change.
type Kind int

// The kinds of use.
const (
	// Plain is done as soon as it is made, since nothing will say how it ended.
	Plain Kind = iota
	// Followed runs until the proxy records its Ending, or releases it.
	Followed
	// Turn runs until the proxy erases its marker, which it does whatever the application answers.
	Turn
)

// Ending says how a use that stands has ended.
type Ending struct {
	Status int `json:"status,omitempty"` // of the application's answer, or 0 if none came
	// Sender stands for the client that made the use, and gives away none of its secret.
	Sender string `json:"sender,omitempty"`
	// TooManyTries is set if the use stands only because the token had been released max_releases times.
	TooManyTries bool `json:"too_many_tries,omitempty"`
	// HasAnswer is set if this use's answer was kept. Without it, any answer is that of a use which was undone.
	HasAnswer bool `json:"has_answer,omitempty"`
}

// Text is the form in which every store keeps an Ending.
func (e *Ending) Text() string {
	text, _ := json.Marshal(e) // None of its fields can fail.
	return string(text)
}

// ParseEnding is the reverse of Text. It returns nil for any other text.
func ParseEnding(text string) *Ending {
	var e Ending
	if json.Unmarshal([]byte(text), &e) != nil {
		return nil
	}
	return &e
}

// Inquiry asks how a token's first use is going.
type Inquiry struct {
	TokenID  string
	Key      string // the marker's name in Redis
	AnswerID string // names a kept answer to fetch too, unless it is ""
	Now      time.Time
}

// Progress answers an Inquiry.
type Progress struct {
	Spent bool // the token has a marker, which gave the other fields of this group
	Kind  Kind
	// Attempt and UsedAt tell the use from every other. They are zero if another program wrote the marker.
	Attempt uint64
	UsedAt  time.Time
	Secret  string
	Ending  *Ending // nil until one is recorded
	Of      UsedToken

	// Answer is nil if there is none. It is read last, so a use that is seen to have ended is seen with its answer.
	Answer []byte
}

// UsedToken is what a SQL store knows of the token of a use. In Redis it is zero.
type UsedToken struct {
	Signer, Subject, Nonce string
	IssuedAt               time.Time
}

// IsOf reports that the token's marker is that of the given use.
func (p Progress) IsOf(use Marker) bool {
	return p.Spent && p.Attempt == use.Attempt && p.UsedAt.UnixMilli() == use.UsedAt.UnixMilli()
}

// Finish records what a use has left. Either part may be missing.
type Finish struct {
	Marker
	Now time.Time

	// Ending counts only for as long as the token's marker is this very one. Redis keeps it for EndingFor.
	Ending    *Ending
	EndingFor time.Duration

	// Answer is encrypted. It is kept under AnswerID for AnswerFor, whatever becomes of the marker.
	Answer    []byte
	AnswerID  string
	AnswerFor time.Duration
}

// Progress passes an inquiry to the backend, and counts the wait for it.
func (s *Store) Progress(ctx context.Context, q Inquiry) (Progress, error) {
	start := time.Now()
	progress, err := s.Backend.Progress(ctx, q)
	return progress, s.observe(start, err)
}

// Finish passes the end of a use to the backend, and counts the wait for it.
// After an error the use may seem to be running still, which lets no token pass.
func (s *Store) Finish(ctx context.Context, f Finish) error {
	start := time.Now()
	return s.observe(start, s.Backend.Finish(ctx, f))
}
