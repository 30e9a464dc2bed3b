package e2e

// These tests follow the guides to a trial, to support, to production and to the alerts.

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// exampleFor serves the example site with a file in the folder of a page's reader.
func exampleFor(p *page, config string) *site {
	p.save("oncegate.yaml", config)
	s, application := newSite(p.t, ".."), testserver.Address(p.t)
	settings := []string{"config=" + filepath.Join(p.dir, "oncegate.yaml"), "audit_log=" + filepath.Join(p.dir, "audit.jsonl")}
	s.launchFront(proxyAlone, application, settings...)
	s.startDjango(application, "ONCEGATE_LISTEN="+s.sidecar.address)
	s.awaitFront()
	p.env = append(p.env, "ONCEGATE_SECRET="+secret, "ONCEGATE_STORE="+s.redis.URL())
	return s
}

func TestTheGuideToATrial(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "trial")
	right := string(expect.Must(os.ReadFile(filepath.Join(exampleFolder, "oncegate.yaml"))))
	wrong := strings.NewReplacer("salt: signin", "salt: sign-in", "except_paths: [/activate/complete/]", "",
		"salt: download", "salt: download\n    max_age: 1s").Replace(right)
	s := exampleFor(p, wrong+p.block("enforce: false"))
	expect.In(t, s.sidecar.Output(), "policy signin protects nothing")
	expect.In(t, s.sidecar.run(0, "check"), "policy signin protects nothing", "on trial")

	downloads := []string{s.link("download"), s.link("download"), s.link("download")}
	time.Sleep(2 * time.Second)
	var used string
	for _, download := range downloads {
		used = s.link("activate")
		expect.Equal(t, "statuses", fmt.Sprint(s.follow(used), s.follow(s.link("signin")), s.follow(download)), "[302 200] [302 200] [200]")
	}
	p.repeat(p.block("oncegate report"))

	p.save("oncegate.yaml", right)
	expect.In(t, s.sidecar.reload(), "msg=reloaded")
	expect.Equal(t, "once it enforces", fmt.Sprint(s.follow(used), s.follow(s.link("activate"))), "[403] [302 200]")
}

func TestTheGuideToSupport(t *testing.T) {
	t.Parallel()
	p := openGuide(t, "support")
	s := exampleFor(p, string(expect.Must(os.ReadFile(filepath.Join(exampleFolder, "oncegate.yaml"))))+"audit_log: audit.jsonl\n")
	link := s.link("activate")
	s.get(link, "User-Agent: MailScanner/2.1", "X-Forwarded-For: 198.51.100.7")
	reference := referenceOn(s.get(link, firefox, "Accept: text/html", "X-Forwarded-For: 203.0.113.5"))
	log := filepath.Join(p.dir, "audit.jsonl")
	id := awaitLines(t, log, reference, 1)[0].TokenID
	p.env = append(p.env, "REFERENCE="+reference, "TOKEN_ID="+id, "LINK=https://example.com"+link)

	p.follow(p.block("oncegate report"))
	for _, other := range []string{`--link "$LINK" audit.jsonl`, `--subject 1 audit.jsonl`, `--id "$REFERENCE" <(gzip <audit.jsonl)`} {
		expect.In(t, p.run("oncegate report "+other), "MailScanner/2.1", id)
	}
	p.follow(p.block("oncegate restore --config"))
	expect.Equal(t, "afterwards", fmt.Sprint(s.follow(link), s.follow(link)), "[302 200] [403]")
	p.follow(p.block("oncegate revoke"))
	expect.Equal(t, "afterwards", s.get(link).result(), "revoked")
	awaitLines(t, log, `"revoked"`, 1)
	expect.In(t, p.run(`oncegate report --link "$LINK" audit.jsonl`), "restore done", "revoke done", "run by ", "Send a new link")

	owner := newVisitor(s.address)
	action, form := owner.open(s.link("own-reset")).filledForm(goodPassword)
	expect.Equal(t, "the reset", owner.step("POST", action, form).header.Get("Location"), "/accounts/reset/done/")
	p.env = append(p.env, "ADDRESS=127.0.0.1")
	p.repeat(p.block("$ grep"))

	// This view asks oncegate itself.
	page := s.get("/invite/damaged/", firefox, "Accept: text/html", "X-Forwarded-For: 203.0.113.5")
	line := awaitLines(t, log, referenceOn(page), 1)[0]
	expect.Equal(t, "the Django package's line", line.Client+" "+line.ID, "203.0.113.5 "+page.header.Get("X-Token-Decision"))
}

func TestTheGuideToTheAlerts(t *testing.T) {
	t.Parallel()
	for _, program := range []string{"redis-cli", "prometheus", "promtool"} {
		testserver.Program(t, program)
	}
	p := openGuide(t, "alerts")
	p.save("oncegate.yaml", p.block("store: redis"))
	p.serve("6380", p.block("redis-server"))
	p.serveOncegate("9180", p.block("oncegate serve"))
	p.save("prometheus.yaml", p.block("scrape_configs"))
	p.serve("9190", p.block("prometheus --config"))
	p.repeat(p.block("oncegate_store_up"))
	p.follow(p.block("flushall"))
	p.repeat(p.block("ALERTS"))
}
