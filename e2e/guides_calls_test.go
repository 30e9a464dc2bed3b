package e2e

// These tests follow the guides to a payment API and to a webhook, on the example site.

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// serveTheExample puts the example site behind the file of a page. The site drops a request that has Do-Crash.
func (p *page) serveTheExample(env ...string) {
	s, django := &site{t: p.t, dir: p.t.TempDir(), address: p.address["8080"]}, p.address["8000"]
	s.startDjango(django)
	wire := testserver.StartProxy(p.t, django)
	wire.OnRequest(func(request []byte) testserver.Fate {
		if bytes.Contains(request, []byte("Do-Crash")) {
			return testserver.LoseReply
		}
		return testserver.Deliver
	})
	p.save("oncegate.yaml", p.block("policies:"))
	p.serveOncegate("8080", p.block("oncegate serve"), append(env, "ONCEGATE_UPSTREAM=http://"+wire.Address)...)
	testserver.Eventually(p.t, "the site", func() bool { return s.get("/nowhere/").status == 404 })
}

// expectOneWinnerOfTen races one request to the site, and then another through oncegate.
// For each, ready gives a way to send it, and a text that the site's home page shows once for each time that it has acted.
func (p *page) expectOneWinnerOfTen(ready func() (send func(port string), action string)) {
	winners := func(port string) int {
		sendOne, action := ready()
		var racers sync.WaitGroup
		for range 10 {
			racers.Go(func() { sendOne(port) })
		}
		racers.Wait()
		return strings.Count(send("GET", p.url("8000", "/"), "").body, action)
	}
	for range howMany("RACES", 1) {
		expect.Equal(p.t, "winners without oncegate, and with it", fmt.Sprint(winners("8000"), winners("8080")), "10 1")
	}
}

func TestTheGuideToAPaymentAPI(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "payment-api")
	p.serveTheExample()
	p.follow(p.block("pay key-a"))

	charge := func(port, key string, amount int, headers ...string) reply {
		headers = append(headers, "Authorization: Bearer key-a", "Idempotency-Key: "+key, "Content-Type: application/x-www-form-urlencoded")
		return send("POST", p.url(port, "/api/charges/"), fmt.Sprint("amount=", amount), headers...)
	}
	expect.Equal(t, "a call whose answer is lost", charge("8080", "lost", 5, "Do-Crash: 1").status, 502)
	retry := func() reply { return charge("8080", "lost", 5) }
	tokenID := regexp.MustCompile(`"token_id":"(\w+)"`).FindStringSubmatch(retry().body)[1]
	p.repeat(p.block("oncegate report"))
	expect.In(t, p.run("oncegate report audit.jsonl"), tokenID)

	p.env = append(p.env, "TOKEN_ID="+tokenID)
	restore, revoke, _ := strings.Cut(p.block("oncegate restore"), "\n")
	p.run(restore)
	expect.Equal(t, "the list, after a restore", strings.Contains(p.run("oncegate report audit.jsonl"), tokenID), false)
	expect.Equal(t, "the next retry", retry().status, 201)
	p.run(revoke)
	expect.Equal(t, "after a revocation", retry().result(), "revoked")
	expect.In(t, retry().body, `"result":"revoked"`, "may have taken effect")

	amount := 1000
	p.expectOneWinnerOfTen(func() (func(string), string) {
		key := rand.Text()
		amount++
		return func(port string) { charge(port, key, amount) }, fmt.Sprint(amount, " was charged")
	})
}

func TestTheGuideToAWebhook(t *testing.T) {
	t.Parallel()
	testserver.Program(t, "openssl")
	p := openGuide(t, "webhook")
	p.save("stripe-secret", "whsec_example\n")
	p.serveTheExample("ONCEGATE_AUDIT_LOG=audit.jsonl")
	session := p.block("deliver()")
	p.follow(session)
	p.run(p.block("oncegate restore"))
	p.follow(session)
	expect.In(t, p.mismatch("$ oncegate inspect --config oncegate.yaml evt_1\n"), "inspect explains links")
	expect.In(t, p.mismatch("$ oncegate restore --config oncegate.yaml --policy stripe evt_l\n"), "unless you have mistyped it")
	p.repeat("$ " + p.inline("oncegate report --config oncegate.yaml --link evt_1 audit.jsonl") + "\n…policy:   stripe\n…ok, 200…repeated…")

	sign, _, _ := strings.Cut(strings.TrimPrefix(session, "$ "), "\n")
	p.expectOneWinnerOfTen(func() (func(string), string) {
		id := rand.Text()
		event := `{"id": "` + id + `"}`
		signature := p.run(sign + `; sign "$(date +%s)" '` + event + `'`)
		return func(port string) { send("POST", p.url(port, "/hooks/stripe/"), event, "Stripe-Signature: "+signature) }, id
	})
}
