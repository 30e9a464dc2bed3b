// Package bench loads oncegate and its peers in turn. Run it with bench/run.
package bench

import (
	"bufio"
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

	"oncegate/internal/signing"
	"oncegate/internal/testserver"
)

var (
	rounds  = flag.Int("rounds", 9, "how many times each server is loaded")
	seconds = flag.Int("seconds", 4, "the length of each load, after a second of warm-up")
	only    = flag.String("only", "", "load only the cases whose names match, and draw no chart")
)

// scenario is one row of the results.
type scenario struct {
	name        string
	start       func(*run)
	connections int               // 64 if unset
	tokens      func(*lab) string // fresh ones if unset
	refusals    bool              // every answer must refuse, instead of none
	asClient    bool              // the requests are a client's, not a gateway's
}

func onRedis(r *run) { r.oncegate(r.redis.URL()) }
func plainGo(r *run) { r.gopeer(r.redis.Address) }

func nonces(l *lab) string { return l.nonces }

const manyMarkers = 3_000_000

var scenarios = []scenario{
	{name: "net/http, no work", start: func(r *run) { r.gopeer() }},
	{name: "oncegate", start: onRedis},
	{name: "nginx with Lua", start: func(r *run) { r.nginx("peers/lua.conf", "REDIS_PORT", r.redis.Port()) }},
	{name: "plain Go", start: plainGo},
	{name: "Django cache method", start: func(r *run) { r.django(r.redis.URL()) }},

	{name: "oncegate, 1 connection", start: onRedis, connections: 1},
	{name: "plain Go, 1 connection", start: plainGo, connections: 1},
	{name: "oncegate, 640 connections", start: onRedis, connections: 640},
	{name: "oncegate, 3 million markers", start: func(r *run) {
		// Keys of a marker's size and lifetime, in steps that do not make Redis seem to hang.
		for from := 0; from < manyMarkers; from += 100_000 {
			r.redis.Do("EVAL", `for i = ARGV[1], ARGV[1] + 99999 do
				redis.call('SET', string.format('used_token:%064d', i), string.format('1%033d', i), 'EX', 1800) end return 1`, 0, from)
		}
		onRedis(r)
	}},
	{name: "oncegate, 1000 revocations", start: afterRevocations},
	{name: "oncegate, replays", start: onRedis, tokens: func(l *lab) string { return l.spentOnes }, refusals: true},
	{name: "oncegate, forged tokens", start: onRedis, tokens: func(l *lab) string { return l.forged }, refusals: true},
	{name: "oncegate, SQLite", start: func(r *run) { r.oncegate("sqlite:bench.db") }},
	{name: "oncegate, registry on PostgreSQL", tokens: nonces, start: func(r *run) {
		r.oncegate(r.database(), "--mode", "registry", "--registry-table", "bench_token")
	}},
	{name: "Django database method", tokens: nonces, start: func(r *run) { r.django(r.database()) }},
	{name: "through nginx, with oncegate", asClient: true, start: func(r *run) {
		onRedis(r)
		r.nginx("../deploy/nginx.conf", "127.0.0.1:9180", r.address)
	}},
	{name: "through nginx, without", asClient: true, start: func(r *run) {
		r.nginx("../deploy/nginx.conf", "auth_request /_oncegate/auth;", "")
	}},
}

type measurement struct {
	requests, refusals, faults   float64
	rate, median, p99, megabytes float64
	redisBytes, redisCommands    float64 // for each request
}

func BenchmarkSideBySide(b *testing.B) {
	l, results := newLab(b), map[string][]measurement{}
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
		must(0, os.WriteFile("../docs/speed.svg", chart(results), 0o600))
	}
}

func (s scenario) measure(b *testing.B, l *lab) measurement {
	r := &run{lab: l, b: b, redis: testserver.StartRedis(b)}
	s.start(r)
	warm := s.load(r, 1, 0)
	info := func(field string) float64 { return must(strconv.ParseFloat(r.redis.Info(field), 64)) }
	memory, commands := info("used_memory"), info("total_commands_processed")
	m := s.load(r, *seconds, int(warm.requests)+2000) // past those that were sent and not answered
	if wanted := map[bool]float64{true: m.requests}[s.refusals]; m.refusals != wanted || m.faults > 0 || m.requests == 0 {
		b.Fatalf("void: %.0f requests, %.0f refusals, %.0f socket errors", m.requests, m.refusals, m.faults)
	}
	m.megabytes = peakMegabytes(strconv.Itoa(r.server.PID()))
	m.redisBytes, m.redisCommands = (info("used_memory")-memory)/m.requests, (info("total_commands_processed")-commands)/m.requests
	b.ReportMetric(m.rate, "requests/s")
	b.ReportMetric(0, "ns/op")
	return m
}

func (s scenario) load(r *run, seconds, skip int) (m measurement) {
	file, shape, connections := r.fresh, "gateway", 64
	if s.tokens != nil {
		file = s.tokens(r.lab)
	}
	if s.asClient {
		shape = "client"
	}
	if s.connections > 0 {
		connections = s.connections
	}
	tokens := must(os.Open(file))
	defer tokens.Close()
	lineLength := len(must(bufio.NewReader(tokens).ReadString('\n')))
	output := must(exec.Command(testserver.Program(r.b, "wrk"), "-t1", fmt.Sprint("-c", connections), fmt.Sprint("-d", seconds),
		"-s", "load.lua", "http://"+r.address, "--", file, strconv.Itoa(skip*lineLength), shape).Output())
	_, line, _ := strings.Cut(string(output), "result ")
	var micros float64
	must(fmt.Sscan(line, &m.requests, &micros, &m.refusals, &m.faults, &m.median, &m.p99))
	m.rate = m.requests / micros * 1e6
	return m
}

func newLab(b *testing.B) *lab {
	l := &lab{dir: b.TempDir(), postgres: testserver.StartPostgres(b)}
	if output, err := exec.Command("go", "build", "-o", l.dir, "..", "./peers/gopeer").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	write := func(name, secret string, count int, payload func(i int) string) string {
		format, path := must(signing.New(signing.Options{Secrets: []string{secret}, Salt: "bench"})), filepath.Join(l.dir, name)
		var lines []byte
		for i := range count {
			lines = append(append(lines, must(format.Sign(payload(i), time.Now()))...), '\n')
		}
		must(0, os.WriteFile(path, lines, 0o600))
		return path
	}
	user := func(i int) string { return fmt.Sprintf(`{"user_id":123,"nonce":"%016d"}`, i) }
	l.fresh = write("fresh", "bench-secret", 200_000*(*seconds+1), user)
	l.spentOnes = write("spent", "bench-secret", 1000, user) // the warm-up spends them
	l.forged = write("forged", "another secret", 1000, user)
	rows := 40_000 * (*seconds + 1)
	l.nonces = write("nonces", "bench-secret", rows, func(i int) string { return fmt.Sprintf(`"%.16x"`, sha256.Sum256([]byte(strconv.Itoa(i)))) })
	must(0, l.postgres.Exec("postgres", "CREATE DATABASE nonces"))
	must(0, l.postgres.Exec("nonces", fmt.Sprintf(`
		CREATE TABLE bench_token (id serial PRIMARY KEY, user_id integer NOT NULL, nonce uuid NOT NULL UNIQUE,
			created_at timestamptz NOT NULL, used boolean NOT NULL);
		INSERT INTO bench_token (user_id, nonce, created_at, used)
			SELECT i, left(encode(sha256(i::text::bytea), 'hex'), 32)::uuid, now(), false FROM generate_series(0, %d) i;
		ANALYZE`, rows)))
	return l
}
