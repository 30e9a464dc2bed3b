package signing

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tidwall/gjson"

	"oncegate/internal/client"
)

// webhook is a delivery that a service has signed. Each retry is signed anew, so the signature's date says
// nothing of the event's. That makes the format undated: max_age is how long the event's id is remembered.
var webhook = Kind{
	Name:     "webhook",
	Job:      Webhook,
	Undated:  true,
	Defaults: Values{"max_age": "4d", "max_body": "25MiB", "max_stored": "1GiB"},
	open:     openWebhook,
}

// signatureLasts is how far a signature's time may be from now, in either direction, as in the senders' libraries.
const signatureLasts = 5 * time.Minute

type webhookFormat struct {
	callBase
	*sender
	keys [][]byte
}

func openWebhook(r *reader) Format {
	secrets := r.secrets()
	if r.text("sender", "") == "" {
		r.Fault("sender", "policy %s has none; set one of: %s", r.read.Policy, strings.Join(senderNames(), ", "))
		return nil
	}
	f := &webhookFormat{callBase: newCallBase(r), sender: senderNamed(r.choice("sender", "", senderNames()...))}
	if f.sender == nil {
		return nil
	}
	for i, secret := range secrets {
		setting := []string{"secret", "fallback_secrets"}[min(i, 1)]
		key, err := f.key(secret)
		switch {
		case secret != "" && (err != nil || len(key) == 0):
			r.Fault(setting, "for sender: %s it must be whsec_ and then base64, as the sender shows it", f.name)
		case secret != strings.TrimSpace(secret):
			r.Warn(setting, "has white space at one end in policy %s, which counts as a part of it", r.read.Policy)
		}
		f.keys = append(f.keys, key)
	}
	return f
}

// delivery is what a request's headers say.
type delivery struct {
	header     string // that of the signatures, whole
	signatures [][]byte
	id, time   string
	signedAt   time.Time // zero if the sender signs no time
}

// read gives the zero delivery for a request that has no signature.
func (s *sender) read(h http.Header) (d delivery, fault string) {
	i := slices.IndexFunc(s.headers, func(names headerNames) bool { return h.Get(names.signature) != "" })
	if i < 0 {
		return d, ""
	}
	names := s.headers[i]
	d = delivery{header: h.Get(names.signature), id: client.OnlyValue(h.Values(names.id))}

	times := slices.Clip(h.Values(names.time))
	for _, item := range s.itemsOf(client.OnlyValue(h.Values(names.signature))) {
		text, isTime := strings.CutPrefix(item, s.timePrefix)
		if isTime && s.timePrefix != "" {
			times = append(times, text)
		}
		text, isSignature := strings.CutPrefix(item, s.prefix)
		signature, err := s.decode(text)
		if isSignature && err == nil && len(signature) == sha256.Size {
			d.signatures = append(d.signatures, signature)
		}
	}
	d.time = client.OnlyValue(times)
	seconds, timeErr := strconv.ParseUint(d.time, 10, 40)

	switch {
	case d.signatures == nil:
		return d, "The header " + names.signature + " is there twice, or has no signature in the sender's form."
	case names.id != "" && d.id == "":
		return d, "The delivery must have one header " + names.id + "."
	case names.time == "" && s.timePrefix == "":
		return d, ""
	case timeErr != nil:
		return d, "The delivery must have one time, in whole seconds."
	}
	d.signedAt = time.Unix(int64(seconds), 0)
	return d, ""
}

func (s *sender) itemsOf(header string) []string {
	if s.separator == "" {
		return []string{header}
	}
	return strings.Split(header, s.separator)
}

func (f *webhookFormat) TokenIn(r client.Request) (token, fault string) {
	d, fault := f.read(r.Header)
	if d.header != "" && r.Method != http.MethodPost {
		// The method is not signed. An application's 200 to a GET would mark the event as done.
		return "", "A delivery must be a POST."
	}
	return d.header, fault
}

// Verify gives a token with no ID for a delivery that need not have one.
func (f *webhookFormat) Verify(_ string, from client.Request) (token Token, err error) {
	d, fault := f.read(from.Header)
	switch {
	case d.header == "" || fault != "":
		return token, ErrMalformed
	case from.MoreBody:
		return token, ErrTooLarge
	case !f.hasSigned(d, from.Body):
		return token, ErrBadSignature
	}

	if f.idField != "" && bytes.HasPrefix(bytes.TrimSpace(from.Body), []byte("{")) {
		d.id = scalar(gjson.GetBytes(from.Body, f.idField))
	}
	switch {
	case d.id != "":
		token = f.tokenNamed(d.id)
	case !f.idIsOptional:
		return token, fmt.Errorf("%w: its body has no %s", ErrBadPayload, f.idField)
	}
	if !d.signedAt.IsZero() {
		token.NotBefore = d.signedAt.Add(-signatureLasts)
		token.Expires = d.signedAt.Add(signatureLasts)
	}
	return token, nil
}

// hasSigned takes any of the signatures, since a sender signs with each of its secrets while one is being replaced.
func (f *webhookFormat) hasSigned(d delivery, body []byte) bool {
	return slices.ContainsFunc(f.keys, func(key []byte) bool {
		mac := hmac.New(sha256.New, key)
		if f.signedFirst != nil {
			mac.Write([]byte(f.signedFirst(d.id, d.time)))
		}
		mac.Write(body)
		want := mac.Sum(nil)
		return slices.ContainsFunc(d.signatures, func(signature []byte) bool { return hmac.Equal(signature, want) })
	})
}

func (f *webhookFormat) Named(id string) (Token, error) { return f.tokenNamed(id), nil }
