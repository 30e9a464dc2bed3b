package bench

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

const secret = "bench-secret"

// lab is what every run shares.
type lab struct {
	dir                              string
	fresh, nonces, forged, spentOnes string // files of tokens
	freshTokens, rows                int
	webhook                          string // the file that load.lua describes
	postgres                         *testserver.Postgres
}

func newLab(b *testing.B, freshTokens int) *lab {
	l := &lab{dir: b.TempDir(), postgres: testserver.StartPostgres(b), freshTokens: freshTokens, rows: 40_000 * (*seconds + 2)}
	for _, args := range [][]string{{"-o", l.dir, "..", "./peers/gopeer"}, {"-C", "peers/fiberpeer", "-o", l.dir}} {
		if output, err := exec.Command("go", append([]string{"build"}, args...)...).CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, output)
		}
	}
	l.webhook = l.save("webhook", delivery())
	expect.Must(0, l.postgres.Exec("postgres", "CREATE DATABASE nonces"))
	expect.Must(0, l.postgres.Exec("nonces", fmt.Sprintf(`
		CREATE TABLE bench_token (id serial PRIMARY KEY, user_id integer NOT NULL, nonce uuid NOT NULL UNIQUE,
			created_at timestamptz NOT NULL, used boolean NOT NULL);
		INSERT INTO bench_token (user_id, nonce, created_at, used)
			SELECT i, left(encode(sha256(i::text::bytea), 'hex'), 32)::uuid, now(), false FROM generate_series(0, %d) i;
		ANALYZE`, l.rows)))
	return l
}

func (l *lab) save(name string, data []byte) (path string) {
	path = filepath.Join(l.dir, name)
	expect.Must(0, os.WriteFile(path, data, 0o600))
	return path
}

func signer(secret, salt string) signing.Format {
	return expect.Must(signing.New(signing.Options{Secrets: []string{secret}, Values: signing.Values{"salt": salt}}))
}

func (l *lab) signTokens() {
	write := func(name, secret string, count int, payload func(i int) string) string {
		format := signer(secret, "bench")
		var lines []byte
		for i := range count {
			lines = append(append(lines, expect.Must(format.Sign(payload(i), time.Now()))...), '\n')
		}
		return l.save(name, lines)
	}
	user := func(i int) string { return fmt.Sprintf(`{"user_id":123,"nonce":"%016d"}`, i) }
	l.fresh = write("fresh", secret, l.freshTokens, user)
	l.spentOnes = write("spent", secret, 1000, user) // the warm-up spends them
	l.forged = write("forged", "another secret", 1000, user)
	l.nonces = write("nonces", secret, l.rows, func(i int) string { return fmt.Sprintf(`"%.16x"`, sha256.Sum256([]byte(strconv.Itoa(i)))) })
}

// delivery is an event of 2 KB from GitHub. That signs no id and no time, so one signature serves for every request.
func delivery() []byte {
	body := `{"action":"opened","text":"` + strings.Repeat("a", 2000) + `"}`
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(body))
	return fmt.Appendf(nil, "X-Hub-Signature-256: sha256=%x\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s",
		mac.Sum(nil), len(body), body)
}
