// Package bench loads oncegate and its peers in turn. Run it with bench/run.
package bench

import (
	"bufio"
	"cmp"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"oncegate/internal/expect"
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
	bytesAlone                float64 // that Redis sends for each request of the one connection
}

// load is what wrk reports. Its times are in microseconds.
type load struct{ requests, rate, median, p99 float64 }

func BenchmarkSideBySide(b *testing.B) {
	l, results := newLab(b, 200_000*(*seconds+2)), map[string][]measurement{}
	for range *rounds {
		l.signTokens() // They would expire during a long run.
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
	bytesBefore := info("total_net_output_bytes")
	m.alone = s.load(r, 1, 1, true)
	m.bytesAlone = (info("total_net_output_bytes") - bytesBefore) / m.alone.requests
	m.megabytes = peakMegabytes(r.measured)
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
		"-s", "load.lua", "http://"+r.address, "--", file, strconv.Itoa(r.tokensSent*lineLength), cmp.Or(s.shape, "gateway"), r.webhook).Output())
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

func TestMain(m *testing.M) { testserver.Run(m) }
