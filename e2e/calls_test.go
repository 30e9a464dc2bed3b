package e2e

// These tests put the built program in front of an API and of webhooks.

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const (
	webhookSecret = "whsec_c2lnbnMgdGhlIHdlYmhvb2tz" //nolint:gosec // It is made up.
	callPolicies  = "policies:\n" +
		"  api: {format: idempotency-key, paths: ['/v1/{rest...}'], caller_from: [bearer]}\n" +
		"  hooks: {format: webhook, sender: stripe, paths: [/hooks], secret: " + webhookSecret + "}\n"
)

// inFrontOf is the settings of a proxy, with its address.
func inFrontOf(t *testing.T, application http.Handler, policies string) (s setup, address string) {
	server := httptest.NewServer(application)
	t.Cleanup(server.Close)
	s, address = newBareSetup(t), testserver.Address(t)
	config := writeFile(t, filepath.Join(s.dir, "oncegate.yaml"), policies)
	return s.with("config="+config, "upstream="+server.URL, "proxy_listen="+address), address
}

func stripeSignature(body []byte) string {
	mac, now := hmac.New(sha256.New, []byte(webhookSecret)), time.Now().Unix()
	fmt.Fprintf(mac, "%d.%s", now, body)
	return fmt.Sprintf("t=%d,v1=%x", now, mac.Sum(nil))
}

func TestStripesLibraryMakesOneCharge(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	charges, tries := map[string]int{}, map[string]int{}
	count := func(in map[string]int, name string) int {
		mu.Lock()
		defer mu.Unlock()
		in[name]++
		return in[name]
	}
	retriedTwice := make(chan struct{})
	s, address := inFrontOf(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name := r.FormValue("description")
		number := count(charges, name)
		switch {
		case name == "slow" && number == 1:
			select {
			case <-retriedTwice:
			case <-t.Context().Done():
			}
		case name == "crash":
			panic(http.ErrAbortHandler)
		}
		_ = json.NewEncoder(w).Encode(map[string]string{"id": fmt.Sprint("ch_", name, number)})
	}), callPolicies)
	s.start()

	wire := testserver.StartProxy(t, address)
	description := regexp.MustCompile(`description=(\w+)`)
	wire.OnRequest(func(request []byte) testserver.Fate {
		match := description.FindSubmatch(request)
		if match == nil {
			return testserver.Deliver
		}
		switch name, try := string(match[1]), count(tries, string(match[1])); {
		case name == "slow" && try == 3:
			close(retriedTwice)
		case name == "unanswered" && try <= 2:
			return testserver.LoseReply
		case name == "unsent" && try == 1:
			return testserver.Disconnect
		}
		return testserver.Deliver
	})
	_, port, _ := strings.Cut(wire.Address, ":")
	output := expect.Must(nodeScript(t, "stripe_client.mjs", port, "slow", "unanswered", "unsent", "crash").Output())

	var got map[string]string
	expect.Must(0, json.Unmarshal(output, &got))
	expect.Equal(t, "what the library returned", fmt.Sprint(got),
		"map[crash:StripeAPIError 409 outcome_unknown slow:ch_slow1 true unanswered:ch_unanswered1 true unsent:ch_unsent1 undefined]")
	expect.Equal(t, "one more of each", fmt.Sprint(count(charges, "slow"), count(charges, "unanswered"), count(charges, "unsent"), count(charges, "crash")), "2 2 2 2")
}

func TestDeliveriesFromTheSendersLibraries(t *testing.T) {
	t.Parallel()
	var deliveries []struct {
		Sender, Body        string
		First, Retry, Stale map[string]string
	}
	expect.Must(0, json.Unmarshal(expect.Must(nodeScript(t, "webhook_signers.mjs", webhookSecret).Output()), &deliveries))
	policies := "policies:\n"
	for _, sender := range []string{"standard", "stripe", "github", "shopify"} {
		policies += fmt.Sprintf("  %s: {format: webhook, sender: %[1]s, paths: [/%[1]s], secret: bmV3, fallback_secrets: [%s]}\n", sender, webhookSecret)
	}
	app := &testserver.Application{}
	s, address := inFrontOf(t, app, policies)
	s.start()

	for _, d := range deliveries {
		deliver := func(body string, signed map[string]string) reply {
			headers := []string{"Do-Echo: 1"}
			for name, value := range signed {
				headers = append(headers, name+": "+value)
			}
			return send("POST", "http://"+address+"/"+d.Sender, body, headers...)
		}
		expect.Equal(t, d.Sender+", altered", deliver(strings.Replace(d.Body, "\r", "", 1), d.First).result(), "bad_signature")
		if d.Stale != nil {
			expect.Equal(t, d.Sender+", stale", deliver(d.Body, d.Stale).result(), "expired")
		}
		expect.Equal(t, d.Sender+", the body that arrived", deliver(d.Body, d.First).body, d.Body)
		expect.Equal(t, d.Sender+", a retry", deliver(d.Body, d.Retry).result(), "repeated")
	}
	expect.Equal(t, "deliveries that arrived", len(app.Visits()), 5)
}

func TestAHundredLargeCallsAtOnceKeepMemoryBounded(t *testing.T) {
	skipUnlessMemoryCanBeMeasured(t)
	t.Parallel()
	const size = 25 << 20
	var arrived atomic.Int64
	s, address := inFrontOf(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		n, _ := io.Copy(io.Discard, r.Body)
		arrived.Add(n)
	}), callPolicies)
	c := s.start()

	event := append([]byte(`{"id":"evt_1"}`), bytes.Repeat([]byte(" "), size-len(`{"id":"evt_1"}`))...)
	signature := stripeSignature(event)
	var senders sync.WaitGroup
	for i := range 100 {
		senders.Go(func() {
			// On a busy machine, a body may find no room in time. It then gets a 503, and its sender tries again.
			for status := http.StatusServiceUnavailable; status != http.StatusOK && !t.Failed(); {
				request := expect.Must(http.NewRequest("POST", "http://"+address+[]string{"/v1/files", "/hooks"}[i%2], bytes.NewReader(event)))
				request.Header = http.Header{"Idempotency-Key": {fmt.Sprint(i)}, "Authorization": {"Bearer a"}, "Stripe-Signature": {signature}}
				if i%4 >= 2 {
					request.ContentLength = -1
				}
				response, err := http.DefaultClient.Do(request)
				if err == nil {
					status = response.StatusCode
					response.Body.Close()
					expect.Equal(t, fmt.Sprint("the status ", status), status == 200 || status == 409 || status == 503, true)
				}
			}
		})
	}
	senders.Wait()
	expect.Equal(t, "bodies that arrived: each call's, and one of the event", float64(arrived.Load())/size, 51)
	c.expectPeakUnder(640)

	tooLarge := fmt.Sprintf("POST /v1/files HTTP/1.1\r\nHost: a\r\nIdempotency-Key: a\r\nAuthorization: Bearer a\r\nContent-Length: %d\r\n\r\n", size+1)
	expect.Equal(t, "one byte more, of which none is sent", ask(t, address, tooLarge), http.StatusRequestEntityTooLarge)
}

func TestCheckWarnsOfAStoreThatCanLoseKeys(t *testing.T) {
	t.Parallel()
	s, _ := inFrontOf(t, nil, callPolicies)
	redis := testserver.StartRedis(t)
	warns := func(store string) bool {
		return strings.Contains(s.with("store="+store).run(0, "check"), "a retry under policy api run again")
	}
	expect.Equal(t, "Redis as it comes", warns(redis.URL()), true)
	redis.Do("CONFIG", "SET", "appendfsync", "always", "appendonly", "yes")
	expect.Equal(t, "with appendfsync always", warns(redis.URL()), false)
	expect.Equal(t, "SQLite", warns("sqlite:db"), false)
}
