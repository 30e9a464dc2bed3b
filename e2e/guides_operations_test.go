package e2e

// These tests follow the guides to a trial, to support, to production and to the alerts.

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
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

// unitLine is the command that systemd would run for a key of the package's unit.
func (p *page) unitLine(key string) string {
	unit := string(expect.Must(os.ReadFile(p.root + "/usr/lib/systemd/system/oncegate.service")))
	return p.changes.Replace(strings.Replace(regexp.MustCompile(`(?m)^` + key + `=(.*)`).FindStringSubmatch(unit)[1], "/usr/bin/", p.root+"/usr/bin/", 1))
}

// A test may not change the system. So the package is unpacked in place of apt, and the unit's lines are run in place of systemctl.
func TestTheGuideToProduction(t *testing.T) {
	t.Parallel()
	deb := debianPackage(t)
	p := openGuide(t, "production")
	serveApplication(t, p.address["8000"])
	p.save("secret.txt", secret)
	own := strings.Join([]string{"upstream: " + p.url("8000", ""), "proxy_listen: " + p.address["8080"], "policies: {gift: {salt: gift, paths: [/gift/]}}\n"}, "\n")
	p.save("oncegate.yaml", own+"secret_file: secret.txt\n")

	copyFile(deb, filepath.Join(p.dir, filepath.Base(deb)))
	p.run(strings.Replace(strings.TrimSpace(p.block("apt install")), "apt install", "dpkg-deb --extract", 1) + " " + p.root)
	p.run(p.block("cp oncegate.yaml"))
	p.edit(p.root+"/etc/oncegate/config.yaml", strings.NewReplacer("secret_file: secret.txt\n", p.block("state_dir:")))
	p.dir = t.TempDir() // A relative path would fail from here on.
	p.follow(p.block("oncegate check"))
	expect.Equal(t, "the command to start", p.block("enable --now"), "sudo systemctl enable --now oncegate\n")
	service, stop := p.serve("8080", "exec "+p.unitLine("ExecStart"))
	p.awaitOncegate()
	expect.Equal(t, "the command to reload", p.block("systemctl reload"), "sudo systemctl reload oncegate\n")
	p.run(fmt.Sprint("MAINPID=", service.PID(), "; ", p.unitLine("ExecReload")))
	testserver.Eventually(t, "the reload", func() bool { return strings.Contains(service.Output(), "msg=reloaded") })

	p.startNginx()
	install, reload, _ := strings.Cut(p.block("nginx-proxy.conf"), "\n")
	p.run(install)
	front := testserver.Address(t)
	p.edit(p.root+"/conf.d/oncegate.conf", strings.NewReplacer("listen 80;", "listen "+front+";", "127.0.0.1:8080", p.address["8080"], "/var/log/nginx", p.root))
	p.run(reload)
	testserver.Eventually(t, "nginx", func() bool { return send("GET", "http://"+front+"/", "").status == 200 })
	token := strings.TrimSpace(p.run(p.changes.Replace(`oncegate sign --config /etc/oncegate/config.yaml '{"user_id": 123}'`)))
	link := "http://" + front + "/gift/?token=" + token
	expect.Equal(t, "the first use", send("GET", link, "").body, "123")

	stop()
	p.serveOncegate("8080", p.inline("sudo -u oncegate oncegate serve --config /etc/oncegate/config.yaml"))
	expect.Equal(t, "the second, without systemd", send("GET", link, "").status, 403)
	awaitLines(t, p.root+"/var/log/oncegate/audit.jsonl", "gift", 2)
}
