package bench

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"oncegate/internal/testserver"
)

// lab is what every run shares.
type lab struct {
	dir                              string
	fresh, nonces, forged, spentOnes string // files of tokens
	postgres                         *testserver.Postgres
}

// run is one server under load, with a Redis of its own.
type run struct {
	*lab
	b       *testing.B
	redis   *testserver.Redis
	env     []string // more of oncegate's
	address string
	server  *testserver.Process
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// start makes cmd the server that takes the load. It gets SIGTERM at the end, so that its workers stop too.
func (r *run) start(cmd func(address string) *exec.Cmd) {
	r.address = testserver.Address(r.b)
	server := testserver.Start(r.b, cmd(r.address))
	r.server = server
	r.b.Cleanup(func() { server.Stop(syscall.SIGTERM) })
	testserver.Eventually(r.b, "the server", func() bool { return testserver.Listens(r.address) })
}

func (r *run) oncegate(store string, flags ...string) {
	r.start(func(address string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(r.dir, "oncegate"), append(flags, "--listen", address, "--salt", "bench", "--store", store)...)
		cmd.Dir, cmd.Env = r.b.TempDir(), append([]string{"ONCEGATE_SECRET=bench-secret"}, r.env...)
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
		request := must(http.NewRequest(http.MethodPost, "http://"+r.address+"/admin/revoke/default", strings.NewReader(body)))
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

func (r *run) gopeer(args ...string) {
	r.start(func(address string) *exec.Cmd {
		return exec.Command(filepath.Join(r.dir, "gopeer"), append([]string{address}, args...)...)
	})
}

func (r *run) django(store string) {
	r.start(func(address string) *exec.Cmd {
		cmd := exec.Command(testserver.Program(r.b, "gunicorn"), "--workers=4", "--preload", "--bind="+address, "django_peer")
		cmd.Dir, cmd.Env = "peers", []string{"STORE=" + store, "PYTHONDONTWRITEBYTECODE=1"}
		return cmd
	})
}

// nginx has a worker for each core, and an application that only answers 200.
func (r *run) nginx(file string, edits ...string) {
	r.start(func(address string) *exec.Cmd {
		dir, app := r.b.TempDir(), testserver.Address(r.b)
		site := strings.NewReplacer(append(edits, "listen 8080", "listen "+address, "127.0.0.1:8000", app, "/var/log/nginx", dir)...).
			Replace(string(must(os.ReadFile(file))))
		path := filepath.Join(dir, "nginx.conf")
		must(0, os.WriteFile(path, fmt.Appendf(nil, `include /etc/nginx/modules-enabled/*.conf;
			daemon off; worker_processes auto; pid %[1]s/pid; error_log stderr; events { worker_connections 4096; }
			http { access_log off; keepalive_requests 10000000; client_body_temp_path %[1]s/1; proxy_temp_path %[1]s/2;
			fastcgi_temp_path %[1]s/3; uwsgi_temp_path %[1]s/4; scgi_temp_path %[1]s/5;
			server { listen %[2]s; return 200; }
			%[3]s }`, dir, app, site), 0o600))
		return exec.Command(testserver.Program(r.b, "nginx"), "-e", "stderr", "-c", path)
	})
}

// database is a new copy of the table of nonces, with PostgreSQL's durable defaults.
func (r *run) database() string {
	for _, sql := range []string{"DROP DATABASE IF EXISTS run WITH (FORCE)", "CREATE DATABASE run TEMPLATE nonces", "CHECKPOINT"} {
		must(0, r.postgres.Exec("postgres", sql))
	}
	return r.postgres.URL("run") + "?sslmode=disable"
}

// peakMegabytes adds up the peak resident memory of a process and its workers.
func peakMegabytes(pid string) (total float64) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/"+pid+"/status"))), "VmHWM:")
	must(fmt.Sscan(rest, &total))
	total /= 1024
	children, _ := os.ReadFile("/proc/" + pid + "/task/" + pid + "/children")
	for child := range strings.FieldsSeq(string(children)) {
		total += peakMegabytes(child)
	}
	return total
}
