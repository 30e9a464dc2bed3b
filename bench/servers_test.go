package bench

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// run is one server under load, with a Redis of its own.
type run struct {
	*lab
	b          *testing.B
	redis      *testserver.Redis
	env        []string // more of oncegate's
	address    string   // where the load goes
	measured   int      // the process whose CPU time and memory are reported, which is the first to start
	tokensSent int
	answered   int
}

func read(path string) string { return string(expect.Must(os.ReadFile(path))) }

func (r *run) write(name, text string) (path string) {
	path = filepath.Join(r.b.TempDir(), name)
	expect.Must(0, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (r *run) reserve() (address string) { return testserver.Address(r.b) }

// serve runs a server until the end. It then gets SIGTERM, so that its workers stop too.
func (r *run) serve(address string, cmd *exec.Cmd) (pid int) {
	server := testserver.Start(r.b, cmd)
	r.b.Cleanup(func() { server.Stop(syscall.SIGTERM) })
	testserver.Eventually(r.b, "the server", func() bool { return testserver.Listens(address) })
	return server.PID()
}

// start makes cmd the server that takes the load.
func (r *run) start(cmd func(address string) *exec.Cmd) {
	r.address = r.reserve()
	r.measured = cmp.Or(r.measured, r.serve(r.address, cmd(r.address)))
}

func (r *run) oncegate(store string, flags ...string) {
	r.start(func(address string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(r.dir, "oncegate"), append(flags, "--listen", address, "--salt", "bench", "--store", store)...)
		cmd.Dir, cmd.Env = r.b.TempDir(), append([]string{"ONCEGATE_SECRET=" + secret}, r.env...)
		return cmd
	})
	testserver.Eventually(r.b, "oncegate to be ready", func() bool {
		return exec.Command(filepath.Join(r.dir, "oncegate"), "healthcheck", "--ready", "--listen", r.address).Run() == nil
	})
}

// afterRevocations has revoked other subjects, so that each claim must look for its own.
func afterRevocations(r *run) {
	const token = "the-admin-token-of-the-benchmark"
	r.env = []string{"ONCEGATE_ADMIN_TOKEN=" + token}
	onRedis(r)
	for i := range 1000 {
		body := fmt.Sprintf(`{"subject":"other %d","wait":false}`, i)
		request := expect.Must(http.NewRequest(http.MethodPost, "http://"+r.address+"/admin/revoke/default", strings.NewReader(body)))
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			r.b.Fatal(err)
		}
		if response.Body.Close(); response.StatusCode != http.StatusNoContent {
			r.b.Fatalf("revoking: %s", response.Status)
		}
	}
}

// useEachPolicy spends a token of each of sitePolicies, since Redis keeps a record for each signing key that is in use.
func (r *run) useEachPolicy(count int) {
	for i := range count - 1 {
		name := fmt.Sprint("link", i)
		token := expect.Must(signer(secret, name).Sign(`{"user_id":123}`, time.Now()))
		reply := testserver.Client(r.address).Ask("GET /verify/" + name + "?token=" + token)
		expect.Equal(r.b, "the first use under "+name, reply.Status, http.StatusOK)
	}
}

// withAuditLog voids the run if a line is dropped, which would cost less than writing it.
func (r *run) withAuditLog() {
	path := filepath.Join(r.b.TempDir(), "audit.jsonl")
	r.env = []string{"ONCEGATE_AUDIT_LOG=" + path}
	r.b.Cleanup(func() { // It runs after the server has stopped.
		if lines := strings.Count(read(path), "\n"); lines < r.answered {
			r.b.Errorf("void: %d lines for %d requests", lines, r.answered)
		}
	})
}

func (r *run) gopeer(args ...string) {
	r.start(func(address string) *exec.Cmd {
		return exec.Command(filepath.Join(r.dir, "gopeer"), append([]string{address}, args...)...)
	})
}

func (r *run) fiber() {
	r.start(func(address string) *exec.Cmd {
		return exec.Command(filepath.Join(r.dir, "fiberpeer"), address, r.redis.Address, r.application())
	})
}

func (r *run) django(store string, env ...string) {
	r.start(func(address string) *exec.Cmd {
		cmd := exec.Command(testserver.Program(r.b, "gunicorn"), "--workers=4", "--preload", "--bind="+address, "django_peer")
		cmd.Dir = "peers"
		cmd.Env = append([]string{"STORE=" + store, "PYTHONDONTWRITEBYTECODE=1", "PYTHONPATH=../../clients/django"}, env...)
		return cmd
	})
}

// application is an nginx of its own that only answers 200, so that all the time is spent in front of it.
func (r *run) application() (address string) {
	address = r.reserve()
	r.serve(address, r.nginxCommand(1, "server { listen "+address+"; return 200 ok; }"))
	return address
}

// gateway is the shipped file for forward auth.
func (r *run) gateway(edits ...string) {
	r.nginx(read("../deploy/nginx.conf"), append(edits, "127.0.0.1:8000", r.application())...)
}

// nginx has a worker for each core.
func (r *run) nginx(site string, edits ...string) {
	r.start(func(address string) *exec.Cmd {
		site = strings.NewReplacer(edits...).Replace(site)
		return r.nginxCommand(runtime.NumCPU(), strings.NewReplacer("listen 8080", "listen "+address, "/var/log/nginx", r.b.TempDir()).Replace(site))
	})
}

func (r *run) nginxCommand(workers int, site string) *exec.Cmd {
	path := r.write("nginx.conf", fmt.Sprintf(`include /etc/nginx/modules-enabled/*.conf;
		daemon off; worker_processes %[3]d; pid %[1]s/pid; error_log stderr; events { worker_connections 4096; }
		http { access_log off; keepalive_requests 10000000; client_body_temp_path %[1]s/1; proxy_temp_path %[1]s/2;
		fastcgi_temp_path %[1]s/3; uwsgi_temp_path %[1]s/4; scgi_temp_path %[1]s/5;
		%[2]s }`, r.b.TempDir(), site, workers))
	return exec.Command(testserver.Program(r.b, "nginx"), "-e", "stderr", "-c", path)
}

// database is a new copy of the table of nonces, with PostgreSQL's durable defaults.
func (r *run) database() string {
	for _, sql := range []string{"DROP DATABASE IF EXISTS run WITH (FORCE)", "CREATE DATABASE run TEMPLATE nonces", "CHECKPOINT"} {
		expect.Must(0, r.postgres.Exec("postgres", sql))
	}
	return r.postgres.URL("run") + "?sslmode=disable"
}
