package main

// This file has the API, the callers and the senders of the tests of keys and webhooks.

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/testserver"
)

const (
	forKeys   = "format: idempotency-key\npaths: ['/api/{rest...}']\n"
	byBearer  = forKeys + "caller_from: ['header:Authorization']\n"
	forStripe = "format: webhook\nsender: stripe\npaths: [/hooks/stripe/, '/hooks/of/{customer}']\n"
	alice     = "Authorization: Bearer alice"
	bob       = "Authorization: Bearer bob"
)

func newKey() string { return "Idempotency-Key: " + rand.Text() }

func (f front) charge(headers ...string) testserver.Reply {
	return f.Send("POST /api/charges", "amount=5", false, headers...)
}

// sendAndDiscard is for a request whose answer may break off.
func (f front) sendAndDiscard(line, body string, headers ...string) {
	conn := f.Begin(line, append(headers, fmt.Sprint("Content-Length: ", len(body)), "Connection: close")...)
	defer conn.Close()
	expect.Must(io.WriteString(conn, body))
	_, _ = io.Copy(io.Discard, conn)
}

func signedByStripe(secret, body string, at time.Time) string {
	mac := hmac.New(sha256.New, []byte(secret))
	fmt.Fprintf(mac, "%d.%s", at.Unix(), body)
	return fmt.Sprintf("Stripe-Signature: t=%d,v1=%x", at.Unix(), mac.Sum(nil))
}

func newEvent() string { return `{"data":{"id":"ch_1"},"id":"evt_` + rand.Text() + `"}` }

func (f front) deliverTo(path, event string, headers ...string) testserver.Reply {
	return f.Send("POST "+path, event, false, append(headers, signedByStripe(testSecret, event, f.now()))...)
}

func (f front) deliverEvent(event string, headers ...string) testserver.Reply {
	return f.deliverTo("/hooks/stripe/", event, headers...)
}

// dieDuring lets a call pass, and then does no more about it, as a sidecar that is killed.
func (f front) dieDuring(uri, body string, headers ...string) (tokenID string) {
	f.t.Helper()
	header := http.Header{}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	v := f.gate.Decide(decision.Request{
		Request:  client.Request{Method: http.MethodPost, URI: uri, Header: header, MoreBody: true},
		ReadBody: func(*settings.Policy) ([]byte, bool, error) { return []byte(body), false, nil },
		Pause:    func() (context.Context, func()) { return context.Background(), func() {} },
	})
	expect.Equal(f.t, "the call of the sidecar that dies", v.Result, result.OK)
	v.Ended()
	return v.Token.ID
}

// ahead is one more sidecar, for which that much time has passed.
func (s *slowSite) ahead(by time.Duration, start func(string) sidecar, yaml string) front {
	return s.behind(func(yaml string) sidecar {
		p := start(yaml)
		p.now = func() time.Time { return time.Now().Add(by) }
		return p
	}, yaml)
}

func problemOf(t *testing.T, reply testserver.Reply) (problem struct {
	Status      int
	Result      string
	TokenID     string `json:"token_id"`
	FirstStatus int    `json:"first_status"`
	Error       struct{ Code string }
},
) {
	t.Helper()
	expect.Equal(t, "the type of "+reply.Body, reply.Header.Get("Content-Type"), "application/problem+json")
	expect.Equal(t, "reading "+reply.Body, json.Unmarshal([]byte(reply.Body), &problem), nil)
	expect.Equal(t, "its status", problem.Status, reply.Status)
	expect.Equal(t, "the code for Stripe's libraries", problem.Error.Code, problem.Result)
	return problem
}

// onOneStore is for a test that no kind of store could change.
func onOneStore(t *testing.T, yaml string) (*slowSite, front) {
	site := startSlowSite(t)
	url := miniredisInRealTime(t)
	return site, site.behind(func(yaml string) sidecar { return startGate(t, url, yaml).byDefault() }, yaml)
}
