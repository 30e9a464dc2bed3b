package signing

// This file has what idempotency keys and webhooks have in common. Both are calls: a program sends them, in headers
// that the format knows, and sends them again until it gets an answer.

import (
	"errors"
	"strconv"
	"time"

	"oncegate/internal/client"
)

// Job says what a format's tokens guard.
type Job int

// The jobs.
const (
	Link Job = iota
	KeyedCall
	Webhook
)

// CallFormat is the Format of every Job but Link. The ids of its tokens count only after Within.
type CallFormat interface {
	Format
	// TokenIn looks at the method and the headers alone. The token is "" if the request has none.
	// A fault is a sentence for the sender of a request whose headers cannot be right, and quotes none of them.
	TokenIn(client.Request) (token, fault string)
	// Named is the token that an operator means by a key, or by a delivery's id.
	Named(name string) (Token, error)
}

// Within tells apart the uses of one key by two callers, or the deliveries of one event to two endpoints.
func (t Token) Within(scope string) Token {
	if t.ID != "" {
		t.ID = tokenID("call:" + t.ID + scope)
	}
	return t
}

// callBase is part of each CallFormat.
type callBase struct {
	kind, policy string
	signer       string
}

// newCallBase lets the policy stand in for a signing key, so that a new secret changes nothing in the store.
func newCallBase(r *reader) callBase {
	kind, policy := r.read.Format, r.read.Policy
	return callBase{kind: kind, policy: policy, signer: fingerprint([]byte(policy), kind)}
}

// tokenNamed has an id that is the hash of text with a colon, which no opaque token's is.
func (c callBase) tokenNamed(name string) Token {
	return Token{ID: tokenID(c.kind + ":" + strconv.Quote(c.policy) + name), Signer: c.signer}
}

func (c callBase) Sign(string, time.Time) (string, error) {
	return "", errors.New("format: " + c.kind + " has no tokens that oncegate could make")
}

func (c callBase) Signers() []string { return []string{c.signer} }

// Shape allows no repair, since no mail program has carried a call.
func (callBase) Shape() Shape { return beyondRepair }
