package signing

import (
	"encoding/base64"
	"encoding/hex"
	"strings"
)

// sender is how one service signs its webhooks. They all use HMAC-SHA256, and sign the body last.
type sender struct {
	name string
	// headers has each set of names under which the service sends. The first whose signature is there applies.
	headers []headerNames

	separator  string // between the items of the signature's header, if that is a list
	prefix     string // of an item that is a signature
	timePrefix string // of an item that is the time, if that has no header of its own
	decode     func(signature string) ([]byte, error)

	signedFirst func(id, time string) string // what is signed before the body, or nil for nothing
	key         func(secret string) ([]byte, error)

	idField      string // the member of the body that has the id, if that has no header
	idIsOptional bool
	// neverRetries is set if a delivery that is refused is lost, until a person sends it again.
	neverRetries bool
}

// headerNames has "" for a header that the sender does not have.
type headerNames struct{ signature, time, id string }

// senders are the values of the setting sender. A new one is a row here, and a row in docs/reference/webhooks.md.
var senders = []sender{
	{
		name: "standard",
		headers: []headerNames{
			{signature: "Webhook-Signature", time: "Webhook-Timestamp", id: "Webhook-Id"},
			{signature: "Svix-Signature", time: "Svix-Timestamp", id: "Svix-Id"},
		},
		separator:   " ",
		prefix:      "v1,",
		decode:      fromBase64,
		signedFirst: func(id, time string) string { return id + "." + time + "." },
		key:         func(secret string) ([]byte, error) { return fromBase64(strings.TrimPrefix(secret, "whsec_")) },
	},
	{
		name:        "stripe",
		headers:     []headerNames{{signature: "Stripe-Signature"}},
		separator:   ",",
		prefix:      "v1=",
		timePrefix:  "t=",
		decode:      hex.DecodeString,
		signedFirst: func(_, time string) string { return time + "." },
		key:         asText,
		idField:     "id",
	},
	{
		name:         "github",
		headers:      []headerNames{{signature: "X-Hub-Signature-256", id: "X-GitHub-Delivery"}},
		prefix:       "sha256=",
		decode:       hex.DecodeString,
		key:          asText,
		neverRetries: true,
	},
	{
		name: "shopify",
		headers: []headerNames{
			{signature: "X-Shopify-Hmac-Sha256", id: "X-Shopify-Webhook-Id"},
			{signature: "Shopify-Hmac-Sha256", id: "Shopify-Webhook-Id"},
		},
		decode: fromBase64,
		key:    asText,
	},
	{
		name:         "slack",
		headers:      []headerNames{{signature: "X-Slack-Signature", time: "X-Slack-Request-Timestamp"}},
		prefix:       "v0=",
		decode:       hex.DecodeString,
		signedFirst:  func(_, time string) string { return "v0:" + time + ":" },
		key:          asText,
		idField:      "event_id",
		idIsOptional: true, // Only events have one. Commands and buttons do not.
	},
}

func fromBase64(text string) ([]byte, error) {
	return base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
}

func asText(secret string) ([]byte, error) { return []byte(secret), nil }

func senderNames() (names []string) {
	for _, s := range senders {
		names = append(names, s.name)
	}
	return names
}

// senderNamed is nil if there is none.
func senderNamed(name string) *sender {
	for i := range senders {
		if senders[i].name == name {
			return &senders[i]
		}
	}
	return nil
}

// SenderNeverRetries reports a webhook whose sender does not deliver again by itself.
func (o Options) SenderNeverRetries() bool {
	s := senderNamed(o.Values["sender"])
	return s != nil && s.neverRetries
}
