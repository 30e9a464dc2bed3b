package testserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"
)

// Postgres is a server that keeps its port and its data across restarts.
type Postgres struct {
	*Process
	Address, Dir string

	t     testing.TB
	bin   string
	owner *syscall.Credential // PostgreSQL will not run as root
}

// StartPostgres returns a running server of the test's own, whose user "app" needs no password.
// A test that does not stop, copy or reconfigure its server is quicker with NewDatabase.
func StartPostgres(t testing.TB, args ...string) *Postgres {
	t.Helper()
	p := newPostgres(t)
	err := os.CopyFS(p.Dir, os.DirFS(emptyDataFolder.Get(t)))
	if err != nil {
		t.Fatal(err)
	}
	p.ownFolder()
	p.Start(args...)
	return p
}

// emptyDataFolder is what initdb writes, which takes far longer than copying it.
var emptyDataFolder = Shared[string]{Start: func(t testing.TB) string {
	p := newPostgres(t)
	initdb := p.command("initdb", "--no-sync", "--auth=trust", "--username=app", "--encoding=UTF8", "--locale=C")
	output, err := initdb.CombinedOutput()
	if err != nil {
		t.Fatalf("initdb: %v\n%s", err, output)
	}
	return p.Dir
}}

// sharedPostgres is never crashed, so it need not wait for the disk.
var sharedPostgres = Shared[*Postgres]{Start: func(t testing.TB) *Postgres {
	return StartPostgres(t, "-c", "fsync=off", "-c", "max_connections=500")
}}

// NewDatabase returns the URL of an empty database, on the server that a package's tests share.
// Each setting, such as "synchronous_commit = off", becomes a default of that database.
func NewDatabase(t testing.TB, settings ...string) string {
	t.Helper()
	return sharedPostgres.Get(t).NewDatabase(t, settings...)
}

// newPostgres reserves an address and an empty folder.
func newPostgres(t testing.TB) *Postgres {
	t.Helper()
	initdb := "initdb"
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(debian) > 0 {
		initdb = debian[len(debian)-1]
	}
	p := &Postgres{t: t, Address: Address(t), bin: filepath.Dir(Program(t, initdb))}
	var err error
	p.Dir, err = os.MkdirTemp("", "oncegate-pg-") // Only its owner may enter a folder of t.TempDir.
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(p.Dir) })
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		if err != nil {
			t.Fatal(err)
		}
		id, _ := strconv.ParseUint(nobody.Uid, 10, 32)
		p.owner = &syscall.Credential{Uid: uint32(id), Gid: uint32(id)}
		p.Own(p.Dir)
	}
	return p
}

func (p *Postgres) ownFolder() {
	_ = filepath.WalkDir(p.Dir, func(path string, _ fs.DirEntry, _ error) error {
		p.Own(path)
		return nil
	})
}

// Own gives a file to the server's user.
func (p *Postgres) Own(path string) {
	if p.owner == nil {
		return
	}
	err := os.Chown(path, int(p.owner.Uid), int(p.owner.Gid))
	if err != nil {
		p.t.Fatal(err)
	}
}

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(p.bin, name), append([]string{"-D", p.Dir}, args...)...)
	cmd.Dir, cmd.SysProcAttr = p.Dir, &syscall.SysProcAttr{Credential: p.owner}
	return cmd
}

// Start runs the server, and waits until it has recovered.
func (p *Postgres) Start(args ...string) {
	p.t.Helper()
	_, port, _ := strings.Cut(p.Address, ":")
	p.Process = Start(p.t, p.command("postgres", append([]string{"-h", "127.0.0.1", "-p", port, "-k", ""}, args...)...))
	p.t.Cleanup(p.Crash)
	Eventually(p.t, "PostgreSQL", func() bool { return p.Exec("postgres", "SELECT 1") == nil })
}

// Crash ends every process of the server at once, with no checkpoint, so the next start must recover.
func (p *Postgres) Crash() { p.Stop(syscall.SIGQUIT) }

// Exec runs SQL in a database.
func (p *Postgres) Exec(database, sql string) error { return Exec(p.URL(database), sql) }

// Exec runs SQL in the PostgreSQL database at a URL.
func Exec(url, sql string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	_, err = conn.Exec(ctx, sql)
	return err
}

// URL is a database as a store.
func (p *Postgres) URL(database string) string { return "postgres://app@" + p.Address + "/" + database }

// NewDatabase returns the URL of an empty database on this server, which lasts until the test ends.
func (p *Postgres) NewDatabase(t testing.TB, settings ...string) string {
	t.Helper()
	name := "db" + strings.ToLower(rand.Text())
	statements := []string{"CREATE DATABASE " + name}
	for _, setting := range settings {
		statements = append(statements, "ALTER DATABASE "+name+" SET "+setting)
	}
	for _, statement := range statements {
		err := p.Exec("postgres", statement)
		if err != nil {
			t.Fatal(err)
		}
	}
	t.Cleanup(func() { _ = p.Exec("postgres", "DROP DATABASE "+name+" WITH (FORCE)") })
	return p.URL(name)
}

// Tool runs one of PostgreSQL's client programs on the server.
func (p *Postgres) Tool(name string, args ...string) {
	p.t.Helper()
	_, port, _ := strings.Cut(p.Address, ":")
	args = append([]string{"-h", "127.0.0.1", "-p", port, "-U", "app"}, args...)
	output, err := exec.Command(filepath.Join(p.bin, name), args...).CombinedOutput()
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", name, err, output)
	}
}

// Backup copies the running server's files. The copy is not started, and with "-R" it is a standby.
func (p *Postgres) Backup(args ...string) *Postgres {
	p.t.Helper()
	backup := &Postgres{t: p.t, Address: Address(p.t), bin: p.bin, owner: p.owner, Dir: p.Dir + "-" + rand.Text()}
	p.t.Cleanup(func() { _ = os.RemoveAll(backup.Dir) })
	p.Tool("pg_basebackup", append([]string{"-D", backup.Dir, "--checkpoint=fast", "--no-sync"}, args...)...)
	backup.ownFolder()
	return backup
}

// Restore crashes the server, and starts it again at the same address with a backup's files.
func (p *Postgres) Restore(backup *Postgres) {
	p.t.Helper()
	p.Crash()
	err := errors.Join(os.RemoveAll(p.Dir), os.Rename(backup.Dir, p.Dir))
	if err != nil {
		p.t.Fatal(err)
	}
	p.Start()
}

// StartPgBouncer returns the URL of the database postgres behind a pooler in
// transaction mode, with one server connection.
func (p *Postgres) StartPgBouncer(moreSettings ...string) string {
	p.t.Helper()
	address, path := Address(p.t), filepath.Join(p.Dir, "pgbouncer.ini")
	_, port, _ := strings.Cut(address, ":")
	_, serverPort, _ := strings.Cut(p.Address, ":")
	text := fmt.Sprintf(`[databases]
postgres = host=127.0.0.1 port=%s user=app
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 1
`, serverPort, port) + strings.Join(moreSettings, "\n") + "\n"
	err := os.WriteFile(path, []byte(text), 0o600)
	if err != nil {
		p.t.Fatal(err)
	}
	p.Own(path)
	cmd := exec.Command(Program(p.t, "pgbouncer"), path)
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: p.owner}
	Start(p.t, cmd)
	Eventually(p.t, "PgBouncer", func() bool { return Listens(address) })
	return "postgres://app@" + address + "/postgres"
}
