package signing

import (
	"errors"
	"net/http"
	"strings"
	"testing"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/expect"
)

// published are from the tests of Standard Webhooks and of slack-go, and from GitHub's documentation.
var published = []struct {
	sender, secret, body, id string
	signedAt                 int64
	headers                  []string
}{
	{
		"standard", "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw", `{"test": 2432232314}`, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330,
		[]string{"webhook-signature: v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=", "webhook-timestamp: 1614265330", "webhook-id: msg_p5jXN8AQM9LWM0D4loKWxJek"},
	},
	{
		"standard", "MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw", `{"test": 2432232314}`, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330,
		[]string{"svix-signature: v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=", "svix-timestamp: 1614265330", "svix-id: msg_p5jXN8AQM9LWM0D4loKWxJek"},
	},
	{
		"github", "It's a Secret to Everybody", "Hello, World!", "72d3162e", 0,
		[]string{"X-Hub-Signature-256: sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17", "X-GitHub-Delivery: 72d3162e"},
	},
	{
		"slack", "e6b19c573432dcc6b075501d51b51bb8",
		`{"token":"aF5ynEYQH0dFN9imlgcADxDB","team_id":"XXXXXXXXX","api_app_id":"YYYYYYYYY","event":{"type":"app_mention","user":"AAAAAAAAA","text":"<@EEEEEEEEE> hello world","client_msg_id":"477cc591-ch73-a14z-4db8-g0cd76321bec","ts":"1531431954.000073","channel":"TTTTTTTTT","event_ts":"1531431954.000073"},"type":"event_callback","event_id":"TvBP7LRED7","event_time":1531431954,"authed_users":["EEEEEEEEE"]}`,
		"TvBP7LRED7", 1531431954,
		[]string{"X-Slack-Signature: v0=adada4ed31709aef585c2580ca3267678c6a8eaeb7e0c1aca3ee57b656886b2c", "X-Slack-Request-Timestamp: 1531431954"},
	},
}

func verifyDelivery(format Format, body string, headers ...string) (Token, error) {
	header := http.Header{}
	for _, line := range headers {
		name, value, _ := strings.Cut(line, ": ")
		header.Add(name, value)
	}
	return format.Verify("", client.Request{Method: http.MethodPost, Header: header, Body: []byte(body)})
}

func webhookFrom(sender string, secrets ...string) CallFormat {
	return expect.Must(New(Options{Format: "webhook", Secrets: secrets, Values: Values{"sender": sender}})).(CallFormat)
}

func TestPublishedDeliveriesVerifyAndAlteredOnesDoNot(t *testing.T) {
	for _, c := range published {
		format := webhookFrom(c.sender, "b3RoZXI=", c.secret)
		token, err := verifyDelivery(format, c.body, c.headers...)
		expect.Equal(t, c.sender, err, nil)
		expect.Equal(t, "its id", token.ID, expect.Must(format.Named(c.id)).ID)
		if c.signedAt != 0 {
			expect.Equal(t, "its end", token.Expires, time.Unix(c.signedAt+300, 0))
		}

		_, err = verifyDelivery(webhookFrom(c.sender, "b3RoZXI="), c.body, c.headers...)
		expect.Equal(t, "another secret", err, ErrBadSignature)
		for i := range len(c.body) {
			_, err = verifyDelivery(format, c.body[:i]+"~"+c.body[i+1:], c.headers...)
			expect.Equal(t, "an altered body", err, ErrBadSignature)
		}
		for i, line := range c.headers {
			others := append(append([]string{}, c.headers[:i]...), c.headers[i+1:]...)
			altered := line[:len(line)-3] + "777"
			_, err = verifyDelivery(format, c.body, others...)
			expect.Equal(t, "without "+line, err, ErrMalformed)
			_, err = verifyDelivery(format, c.body, append(others, line, altered)...)
			expect.Equal(t, "with a second "+line, err, ErrMalformed)
			_, err = verifyDelivery(format, c.body, append(others, altered)...)
			isRefused := errors.Is(err, ErrBadSignature) || errors.Is(err, ErrMalformed)
			expect.Equal(t, "with "+altered, isRefused, !strings.Contains(line, "GitHub")) // GitHub does not sign its id.
		}
	}
}

func TestOneOfSeveralSignaturesIsEnough(t *testing.T) {
	c := published[0]
	others := "v1a,c29tZQ== v1," + strings.Repeat("A", 43) + "= "
	_, err := verifyDelivery(webhookFrom(c.sender, c.secret), c.body, strings.Replace(c.headers[0], "v1,", others+"v1,", 1), c.headers[1], c.headers[2])
	expect.Equal(t, "the last of three", err, nil)
	_, err = verifyDelivery(webhookFrom(c.sender, c.secret), c.body, strings.Replace(c.headers[0], "v1,", others+"v2,", 1), c.headers[1], c.headers[2])
	expect.Equal(t, "under another version", err, ErrBadSignature)
}

// Stores hold these, so they must never change.
func TestTheIDsOfCalls(t *testing.T) {
	key := expect.Must(New(Options{Policy: "p", Format: "idempotency-key"})).(CallFormat)
	want := tokenID("call:" + tokenID(`idempotency-key:"p"a`) + "caller")
	expect.Equal(t, "a key", expect.Must(key.Named(`"a"`)).Within("caller").ID, want)
	expect.Equal(t, "a delivery", expect.Must(webhookFrom("stripe", "s").Named("evt")).ID, tokenID(`webhook:""evt`))
}
