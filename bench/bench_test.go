// Package bench loads oncegate and its peers in turn. Run it with bench/run.
package bench

import (
	"bufio"
	"cmp"
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"oncegate/internal/expect"
	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

var (
	rounds  = flag.Int("rounds", 7, "how many times each server is loaded")
	seconds = flag.Int("seconds", 3, "the length of each load, between a second of warm-up and a second with one connection")
	only    = flag.String("only", "", "load only the cases whose names match, and draw no chart")
)

// measurement is one scenario in one round.
type measurement struct {
	loaded, alone             load // with many connections, and with one
	megabytes                 float64
	serverCPU, redisCPU       float64 // these four for each request under load; the times in microseconds
	redisBytes, redisCommands float64
}

// load is what wrk reports. Its times are in microseconds.
type load struct{ requests, rate, median, p99 float64 }

func BenchmarkSideBySide(b *testing.B) {
	l, results := newLab(b, 200_000*(*seconds+2)), map[string][]measurement{}
	for range *rounds {
		for _, s := range scenarios {
			if !regexp.MustCompile(*only).MatchString(s.name) {
				continue
			}
			if !b.Run(s.name, func(b *testing.B) { results[s.name] = append(results[s.name], s.measure(b, l)) }) {
				b.FailNow()
			}
		}
	}
	report(results)
	if *only == "" {
		expect.Must(0, os.WriteFile("../docs/speed.svg", chart(results), 0o600))
	}
}

func (s scenario) measure(b *testing.B, l *lab) (m measurement) {
	r := &run{lab: l, b: b, redis: testserver.StartRedis(b)}
	s.start(r)
	connections := cmp.Or(s.connections, 64)
	s.load(r, connections, 1, false)

	info := func(field string) float64 { return expect.Must(strconv.ParseFloat(r.redis.Info(field), 64)) }
	counters := func() [4]float64 {
		return [...]float64{cpuMicros(r.measured), 1e6 * (info("used_cpu_sys") + info("used_cpu_user")), info("used_memory"), info("total_commands_processed")}
	}
	before := counters()
	m.loaded = s.load(r, connections, *seconds, true)
	after := counters()
	for i, each := range []*float64{&m.serverCPU, &m.redisCPU, &m.redisBytes, &m.redisCommands} {
		*each = max(0, after[i]-before[i]) / m.loaded.requests
	}
	m.alone, m.megabytes = s.load(r, 1, 1, true), peakMegabytes(r.measured)
	b.ReportMetric(m.loaded.rate, "requests/s")
	b.ReportMetric(0, "ns/op")
	return m
}

// load sends the tokens that this run has not sent yet. If it counts, a wrong answer or a socket error ends the benchmark.
func (s scenario) load(r *run, connections, seconds int, counts bool) (l load) {
	file := r.fresh
	if s.tokens != nil {
		file = s.tokens(r.lab)
	}
	tokens := expect.Must(os.Open(file))
	defer tokens.Close()
	lineLength := len(expect.Must(bufio.NewReader(tokens).ReadString('\n')))
	output := expect.Must(exec.Command(testserver.Program(r.b, "wrk"), "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds),
		"-s", "load.lua", "http://"+r.address, "--", file, strconv.Itoa(r.tokensSent*lineLength), cmp.Or(s.shape, "gateway")).Output())
	_, line, _ := strings.Cut(string(output), "result ")
	var micros, refusals, faults float64
	expect.Must(fmt.Sscan(line, &l.requests, &micros, &refusals, &faults, &l.median, &l.p99))
	if wanted := map[bool]float64{true: l.requests}[s.refusals]; counts && (refusals != wanted || faults > 0 || l.requests == 0) {
		r.b.Fatalf("void: %.0f requests, %.0f refusals, %.0f socket errors", l.requests, refusals, faults)
	}
	l.rate = l.requests / micros * 1e6
	r.answered += int(l.requests)
	r.tokensSent += int(l.requests) + 2000 // past those that were sent and not answered
	return l
}

func newLab(b *testing.B, freshTokens int) *lab {
	l := &lab{dir: b.TempDir(), postgres: testserver.StartPostgres(b)}
	if output, err := exec.Command("go", "build", "-o", l.dir, "..", "./peers/gopeer").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	write := func(name, secret string, count int, payload func(i int) string) string {
		format, path := expect.Must(signing.New(signing.Options{Secrets: []string{secret}, Values: signing.Values{"salt": "bench"}})), filepath.Join(l.dir, name)
		var lines []byte
		for i := range count {
			lines = append(append(lines, expect.Must(format.Sign(payload(i), time.Now()))...), '\n')
		}
		expect.Must(0, os.WriteFile(path, lines, 0o600))
		return path
	}
	user := func(i int) string { return fmt.Sprintf(`{"user_id":123,"nonce":"%016d"}`, i) }
	l.fresh = write("fresh", "bench-secret", freshTokens, user)
	l.spentOnes = write("spent", "bench-secret", 1000, user) // the warm-up spends them
	l.forged = write("forged", "another secret", 1000, user)
	rows := 40_000 * (*seconds + 2)
	l.nonces = write("nonces", "bench-secret", rows, func(i int) string { return fmt.Sprintf(`"%.16x"`, sha256.Sum256([]byte(strconv.Itoa(i)))) })
	expect.Must(0, l.postgres.Exec("postgres", "CREATE DATABASE nonces"))
	expect.Must(0, l.postgres.Exec("nonces", fmt.Sprintf(`
		CREATE TABLE bench_token (id serial PRIMARY KEY, user_id integer NOT NULL, nonce uuid NOT NULL UNIQUE,
			created_at timestamptz NOT NULL, used boolean NOT NULL);
		INSERT INTO bench_token (user_id, nonce, created_at, used)
			SELECT i, left(encode(sha256(i::text::bytea), 'hex'), 32)::uuid, now(), false FROM generate_series(0, %d) i;
		ANALYZE`, rows)))
	return l
}

func TestMain(m *testing.M) { testserver.Run(m) }
