package e2e

// This file runs the blocks of code in a page of the manual, as a reader would.

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// page changes nothing in its blocks but the ports, and the system's folders.
type page struct {
	t       *testing.T
	text    string
	blocks  []string
	used    map[int]bool
	clone   string // a copy of the repository, but for its Go source
	root    string // stands for / in the system's folders
	dir     string // where the reader's shell is
	env     []string
	address map[string]string // by the port that the page names
	changes *strings.Replacer
}

func openGuide(t *testing.T, name string) *page { return openPage(t, "../docs/guides/"+name+".md") }

func openPage(t *testing.T, name string) *page {
	p := &page{t: t, used: map[int]bool{}, clone: t.TempDir(), root: t.TempDir(), address: map[string]string{}}
	p.text = string(expect.Must(os.ReadFile(name)))
	changes := []string{"/etc/nginx", p.root, "/var/log/nginx", p.root}
	for _, folder := range []string{"/etc/oncegate", "/var/lib/oncegate", "/var/log/oncegate", "/usr/share/doc/oncegate"} {
		expect.Must(0, os.MkdirAll(p.root+folder, 0o700))
		changes = append(changes, folder, p.root+folder)
	}
	for _, port := range []string{"6379", "6380", "8000", "8001", "8080", "8081", "9180", "9181", "9190"} {
		address := testserver.Address(t)
		_, free, _ := strings.Cut(address, ":")
		p.address[port] = address
		changes = append(changes, "listen "+port, "listen "+address, "\n:"+port+" {", "\nhttp://"+address+" {\nbind 127.0.0.1",
			"=:"+port, "="+address, ":"+port, ":"+free, " "+port, " "+free)
	}
	p.dir, p.changes = p.clone, strings.NewReplacer(changes...)
	for _, match := range regexp.MustCompile("(?ms)^```\\w*\n(.*?)^```").FindAllStringSubmatch(p.text, -1) {
		p.blocks = append(p.blocks, match[1])
	}
	p.copyRepository()
	p.installPrograms(p.root)
	t.Cleanup(func() {
		for i, block := range p.blocks {
			if !p.used[i] && !t.Failed() && !t.Skipped() {
				t.Errorf("no test runs this block of %s:\n%s", name, block)
			}
		}
	})
	return p
}

// writePrograms lets no test start a process meanwhile. That process would hold a copy of
// the open file for a moment, and Linux does not run a file that is open for writing.
func writePrograms(write func() error) {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	expect.Must(0, write())
}

func (p *page) copyRepository() {
	for _, folder := range []string{"deploy", "examples", "clients"} {
		writePrograms(func() error { return os.CopyFS(filepath.Join(p.clone, folder), os.DirFS("../"+folder)) })
	}
	copyFile("../go.mod", filepath.Join(p.clone, "go.mod"))
	for _, path := range expect.Must(filepath.Glob(filepath.Join(p.clone, "deploy", "*"))) {
		p.edit(path, p.changes)
	}
}

func (p *page) edit(path string, changes *strings.Replacer) {
	writeFile(p.t, path, changes.Replace(string(expect.Must(os.ReadFile(path)))))
}

// installPrograms gives the reader's shell each program under its usual name, and keeps them all away from the system's files and the network.
func (p *page) installPrograms(home string) {
	expect.Must(0, os.Mkdir(filepath.Join(home, "conf.d"), 0o700))
	nginxConf := writeFile(p.t, filepath.Join(home, "nginx.conf"), nginxMain(home, "conf.d/*.conf"))
	// Go works in the same folder of the real repository, for which it has everything compiled already.
	realFolder := `"` + expect.Must(filepath.Abs("..")) + `${PWD#"` + p.clone + `"}"`
	for name, command := range map[string]string{
		"go":           testserver.Program(p.t, "go") + " -C " + realFolder,
		"sudo":         "env", // To env, "-u oncegate" only drops a variable, so the test's own user runs the command.
		"python3":      needPython(p.t),
		"pip":          debianPython + " -m pip",
		"curl":         testserver.Program(p.t, "curl") + " --noproxy '*'",
		"redis-server": testserver.Program(p.t, "redis-server"),
		"nginx":        testserver.Program(p.t, "nginx") + " -e stderr -c " + nginxConf,
		"caddy":        "env -i HOME=" + home + " " + testserver.Program(p.t, "caddy"),
		"traefik":      testserver.Program(p.t, "traefik") + " --global.checkNewVersion=false --global.sendAnonymousUsage=false",
	} {
		script := []byte("#!/bin/sh\nexec " + command + ` "$@"`)
		writePrograms(func() error { return os.WriteFile(filepath.Join(home, name), script, 0o700) }) //nolint:gosec // It is a program.
	}
	path := strings.Join([]string{home, home + "/usr/bin", filepath.Dir(program()), os.Getenv("PATH")}, ":")
	p.env = append(os.Environ(), "PATH="+path, "GOBIN="+home, quickLinking(), "TMPDIR="+home,
		"PIP_NO_INDEX=1", "PIP_NO_DEPS=1", "PIP_NO_BUILD_ISOLATION=0", "PIP_TARGET="+home+"/python", "PYTHONPATH="+home+"/python",
		"ONCEGATE_LISTEN="+p.address["9180"], "ONCEGATE_STORE_TIMEOUT=10s")
}

// block is the one block that holds a text.
func (p *page) block(text string) (found string) {
	p.t.Helper()
	for i, block := range p.blocks {
		if strings.Contains("\n"+block, text) {
			if found != "" {
				p.t.Fatalf("two blocks hold %q", text)
			}
			p.used[i], found = true, block
		}
	}
	if found == "" {
		p.t.Fatalf("no block holds %q", text)
	}
	return p.changes.Replace(found)
}

// inline is a command that stands in the page's text.
func (p *page) inline(command string) string {
	p.t.Helper()
	expect.In(p.t, p.text, "`"+command+"`")
	return p.changes.Replace(command)
}

func (p *page) save(name, text string) { writeFile(p.t, filepath.Join(p.dir, name), text) }

func (p *page) shell(script string) *exec.Cmd {
	cmd := exec.Command("bash", "-ec", script)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = p.dir, p.env, &syscall.SysProcAttr{Setpgid: true}
	return cmd
}

func (p *page) run(script string) string {
	p.t.Helper()
	output, err := p.shell(script).CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return string(output)
}

// serve runs a server until it listens on the port that the page names. The function that it returns is Ctrl-C.
func (p *page) serve(port, script string, env ...string) (server *testserver.Process, stop func()) {
	p.t.Helper()
	cmd := p.shell(script)
	cmd.Env = append(cmd.Env, env...)
	server = testserver.Start(p.t, cmd)
	p.t.Cleanup(func() { _ = syscall.Kill(-server.PID(), syscall.SIGKILL) })
	for built := time.Now().Add(5 * time.Minute); !testserver.Listens(p.address[port]); time.Sleep(50 * time.Millisecond) { // It may compile first.
		if time.Now().After(built) || syscall.Kill(server.PID(), 0) != nil {
			p.t.Fatalf("nothing listens on the page's port %s after: %s", port, script)
		}
	}
	return server, func() {
		_ = syscall.Kill(-server.PID(), syscall.SIGINT)
		server.Wait()
		testserver.Eventually(p.t, "the server to stop", func() bool { return !testserver.Listens(p.address[port]) })
	}
}

// mismatch runs the lines of a session that start with "$ ". It returns what they printed, unless that is the session's other lines, in which … stands for any text.
func (p *page) mismatch(session string) string {
	var script, want string
	for line := range strings.Lines(session) {
		if command, found := strings.CutPrefix(line, "$ "); found {
			script += command
		} else {
			want += line
		}
	}
	output, _ := p.shell(script).CombinedOutput()
	if regexp.MustCompile(`(?s)^` + strings.ReplaceAll(regexp.QuoteMeta(want), "…", ".*") + `$`).Match(output) {
		return ""
	}
	return cmp.Or(string(output), "nothing")
}

func (p *page) follow(session string) {
	p.t.Helper()
	if got := p.mismatch(session); got != "" {
		p.t.Fatalf("the page says:\n%s\nand the commands printed:\n%s", session, got)
	}
}

// repeat is for a session that the reader runs after a moment's wait.
func (p *page) repeat(session string) {
	p.t.Helper()
	testserver.Eventually(p.t, session, func() bool { return p.mismatch(session) == "" })
}

func (p *page) url(port, path string) string { return "http://" + p.address[port] + path }

// serveOncegate waits until the store answers. The port is 8080 for the proxy, and otherwise 9180.
func (p *page) serveOncegate(port, script string, env ...string) (stop func()) {
	p.t.Helper()
	if port == "8080" {
		env = append(env, "ONCEGATE_PROXY_LISTEN="+p.address[port])
	}
	_, stop = p.serve(port, script, env...)
	p.awaitOncegate()
	return stop
}

func (p *page) awaitOncegate() {
	testserver.Eventually(p.t, "oncegate", func() bool { return send("GET", p.url("9180", "/readyz"), "").status == 200 })
}

// startNginx is the system's nginx, which the manual expects to be running. Its file is one that does not serve the site yet.
func (p *page) startNginx() (stop func()) {
	p.run(p.changes.Replace(`echo 'server { listen 9190; }' > /etc/nginx/conf.d/default.conf`))
	_, stop = p.serve("9190", "nginx")
	return stop
}

// awaitSite asks for a page that no policy lists.
func (p *page) awaitSite() {
	testserver.Eventually(p.t, "the site", func() bool { return send("GET", p.url("8080", "/"), "").status == 200 })
}
