package e2e

// These tests follow the guides to the Debian package's service. A test may not change the system.
// So the package is unpacked in place of apt, and a unit's lines are run in place of systemctl.

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

const packagesUnit = "/usr/lib/systemd/system/oncegate.service"

// unitLine is the command that systemd would run for a key of a unit.
func (p *page) unitLine(unit, key string) string {
	text := string(expect.Must(os.ReadFile(p.root + unit)))
	line := regexp.MustCompile(`(?m)^` + key + `=(.*)`).FindStringSubmatch(text)[1]
	return strings.Replace(line, "/usr/bin/", p.root+"/usr/bin/", 1)
}

// placeUnit points the package's unit at the folders that stand for the system's.
func (p *page) placeUnit() { p.edit(p.root+packagesUnit, p.changes) }

// placeNginxSite gives a copy of nginx-proxy.conf a free address, and the test's own ports and folders.
func (p *page) placeNginxSite(file string) (front string) {
	front = testserver.Address(p.t)
	p.edit(p.root+"/conf.d/"+file, strings.NewReplacer("listen 80;", "listen "+front+";", "127.0.0.1:8080", p.address["8080"], "/var/log/nginx", p.root))
	return front
}

func (p *page) reloadService(service *testserver.Process) {
	expect.Equal(p.t, "the command to reload", p.block("systemctl reload"), "sudo systemctl reload oncegate\n")
	p.run(fmt.Sprint("MAINPID=", service.PID(), "; ", p.unitLine(packagesUnit, "ExecReload")))
	awaitReload(p.t, service)
}

func awaitReload(t *testing.T, service *testserver.Process) {
	testserver.Eventually(t, "the reload", func() bool { return strings.Contains(service.Output(), "msg=reloaded") })
}

// giftSite starts an application, and returns a file that guards its one link.
func (p *page) giftSite() (config string) {
	serveApplication(p.t, p.address["8000"])
	return "upstream: " + p.url("8000", "") + "\nproxy_listen: " + p.address["8080"] + "\npolicies:\n  gift: {salt: gift, paths: [/gift/]}\n"
}

func (p *page) giftLink() string {
	token := p.run(p.changes.Replace(`oncegate sign --config /etc/oncegate/config.yaml '{"user_id": 123}'`))
	return "/gift/?token=" + strings.TrimSpace(token)
}

func TestTheGuideToProduction(t *testing.T) {
	t.Parallel()
	deb := debianPackage(t)
	p := openGuide(t, "production")
	p.save("secret.txt", secret)
	p.save("oncegate.yaml", p.giftSite()+"secret_file: secret.txt\n")

	copyFile(deb, filepath.Join(p.dir, filepath.Base(deb)))
	p.run(strings.Replace(strings.TrimSpace(p.block("apt install")), "apt install", "dpkg-deb --extract", 1) + " " + p.root)
	p.placeUnit()
	p.run(p.block("cp oncegate.yaml"))
	p.edit(p.root+"/etc/oncegate/config.yaml", strings.NewReplacer("secret_file: secret.txt\n", p.block("state_dir:")))
	p.dir = t.TempDir() // A relative path would fail from here on.
	p.follow(p.block("oncegate check"))
	expect.Equal(t, "the command to start", p.block("enable --now"), "sudo systemctl enable --now oncegate\n")
	service, stop := p.serve("8080", "exec "+p.unitLine(packagesUnit, "ExecStart"))
	p.awaitOncegate()
	p.reloadService(service)

	p.startNginx()
	install, reload, _ := strings.Cut(p.block("nginx-proxy.conf"), "\n")
	p.run(install)
	front := p.placeNginxSite("oncegate.conf")
	p.run(reload)
	testserver.Eventually(t, "nginx", func() bool { return send("GET", "http://"+front+"/", "").status == 200 })
	link := "http://" + front + p.giftLink()
	expect.Equal(t, "the first use", send("GET", link, "").body, "123")

	stop()
	service, _ = p.serve("8080", p.inline("sudo -u oncegate oncegate serve --config /etc/oncegate/config.yaml"))
	p.awaitOncegate()
	listening := regexp.MustCompile(`msg=listening .*pid=(\d+)`)
	testserver.Eventually(t, "the pid in the log", func() bool { return listening.MatchString(service.Output()) })
	p.run("PID=" + listening.FindStringSubmatch(service.Output())[1] + "; " + p.inline("sudo kill -HUP $PID"))
	awaitReload(t, service)
	expect.Equal(t, "the second, without systemd", send("GET", link, "").status, 403)
	awaitLines(t, p.root+"/var/log/oncegate/audit.jsonl", "gift", 2)
}

func TestTheGuideToAddingToAService(t *testing.T) {
	t.Parallel()
	deb := debianPackage(t)
	p := openGuide(t, "add-to-service")
	outputOf(t, exec.Command("dpkg-deb", "--extract", deb, p.root))
	p.placeUnit()
	config := p.changes.Replace("state_dir: /var/lib/oncegate\n") + "secret: " + secret + "\n" + p.giftSite()
	writeFile(t, p.root+"/etc/oncegate/config.yaml", config)
	service, _ := p.serve("8080", "exec "+p.unitLine(packagesUnit, "ExecStart"))
	p.awaitOncegate()
	link := p.url("8080", p.giftLink())
	expect.Equal(t, "the first use", send("GET", link, "").status, 200)

	p.save("stripe-secret", "whsec_example\n")
	p.run(p.block("sudo install"))
	writeFile(t, p.root+"/etc/oncegate/config.yaml", config+p.block("format: webhook"))
	p.follow(p.block("oncegate check"))
	p.reloadService(service)
	expect.Equal(t, "an unsigned delivery, and the spent link",
		send("POST", p.url("8080", "/hooks/stripe/"), "{}").result()+" "+send("GET", link, "").result(), "missing replayed")

	serveApplication(t, p.address["8001"])
	writeFile(t, p.root+"/etc/oncegate/shop.yaml", p.block("upstream:"))
	makeUnit, start, _ := strings.Cut(p.block("oncegate-shop"), "sudo systemctl")
	expect.Equal(t, "the command to start", start, " enable --now oncegate-shop\n")
	expect.Must(0, os.MkdirAll(p.root+"/etc/systemd/system", 0o700))
	p.run(strings.NewReplacer(" /usr/lib/", " "+p.root+"/usr/lib/", " /etc/systemd", " "+p.root+"/etc/systemd").Replace(makeUnit))
	const shopsUnit = "/etc/systemd/system/oncegate-shop.service"
	unit := string(expect.Must(os.ReadFile(p.root + shopsUnit)))
	expect.Equal(t, "systemd's complaints", verifyUnit(t, strings.ReplaceAll(unit, "/usr/bin/", p.root+"/usr/bin/")), "")
	p.serve("8081", "unset ONCEGATE_LISTEN; exec "+p.unitLine(shopsUnit, "ExecStart"))
	testserver.Eventually(t, "the second service", func() bool { return send("GET", p.url("9181", "/readyz"), "").status == 200 })
	p.run(p.changes.Replace("cp /usr/share/doc/oncegate/deploy/nginx-proxy.conf /etc/nginx/conf.d/oncegate.conf"))
	p.edit(p.root+"/usr/share/doc/oncegate/deploy/nginx-proxy.conf", p.changes)
	p.run(p.block("shop.conf"))
	p.placeNginxSite("oncegate.conf")
	shop := p.placeNginxSite("shop.conf")
	p.startNginx()
	charge := func() string {
		return send("POST", "http://"+shop+"/api/charges/", "", "Authorization: a", "Idempotency-Key: 1").header.Get("Idempotent-Replayed")
	}
	expect.Equal(t, "a call, and its retry", charge()+","+charge(), ",true")
	expect.Must(os.Stat(p.root + "/var/lib/oncegate/shop/oncegate.db"))
	awaitLines(t, p.root+"/var/log/oncegate/shop.jsonl", "charges", 2)
}
