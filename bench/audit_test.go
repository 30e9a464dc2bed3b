package bench

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

// BenchmarkAuditLog loads a sidecar with the log and one without it by turns, a second at a time.
// The difference is smaller than the machine's drift between two cases of BenchmarkSideBySide.
func BenchmarkAuditLog(b *testing.B) {
	const pairs = 40
	l := newLab(b, 100_000*(pairs+1))
	l.signTokens()
	for _, s := range []scenario{{name: "asked by a gateway", shape: "click", start: onRedis}, {name: "proxy", shape: "link", start: proxy}} {
		b.Run(s.name, func(b *testing.B) {
			var runs [2]*run // without the log, and with it
			for i := range runs {
				runs[i] = &run{lab: l, b: b, redis: testserver.StartRedis(b)}
				if i == 1 {
					runs[i].withAuditLog()
				}
				s.start(runs[i])
				s.load(runs[i], 64, 1, false)
			}
			var ratios []float64
			for pair := range pairs {
				var rates [2]float64
				for _, i := range []int{pair % 2, 1 - pair%2} {
					rates[i] = s.load(runs[i], 64, 1, true).rate
				}
				ratios = append(ratios, rates[1]/rates[0])
			}
			slices.Sort(ratios)
			b.ReportMetric(ratios[pairs/4], "lower-quartile")
			b.ReportMetric(ratios[pairs/2], "median-ratio")
			b.ReportMetric(ratios[3*pairs/4], "upper-quartile")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkReport reads logs in which every link has its own address and user agent, and every tenth line is a replay.
func BenchmarkReport(b *testing.B) {
	dir := b.TempDir()
	expect.Must(exec.Command("go", "build", "-o", dir, "..").CombinedOutput())
	for _, lines := range []int{250_000, 1_000_000} {
		path := filepath.Join(dir, "audit.jsonl")
		reference := writeAuditLog(path, lines)
		for name, flags := range map[string][]string{"summary": nil, "story": {"--id", reference}} {
			b.Run(fmt.Sprint(name, " of ", lines), func(b *testing.B) {
				// A child's peak includes that of the process which started it, so a small program must do that.
				args := append([]string{"--format=peak %M", filepath.Join(dir, "oncegate"), "report", path}, flags...)
				output := string(expect.Must(exec.Command(testserver.Program(b, "time"), args...).CombinedOutput()))
				expect.In(b, output, "mail scanner")
				var kilobytes float64
				expect.Must(fmt.Sscanf(output[strings.LastIndex(output, "peak "):], "peak %f", &kilobytes))
				b.ReportMetric(kilobytes/1024, "MB")
			})
		}
	}
}

func writeAuditLog(path string, lines int) (lastReference string) {
	file := expect.Must(os.Create(path))
	out, start := bufio.NewWriter(file), time.Now()
	var line audit.Line
	for i := range lines {
		line = audit.Line{
			Time: start.Add(time.Duration(i) * time.Millisecond), ID: audit.NewID(), Policy: "reset", Result: "ok", Enforced: true,
			TokenID: fmt.Sprintf("%064x", i), Subject: fmt.Sprint(i), IssuedAt: start, Client: fmt.Sprintf("2001:db8::%x:%x", i>>16, i&0xffff),
			UserAgent: fmt.Sprint("Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0.0.0 Safari/", i),
			Method:    "GET", Route: "/reset/", Status: 302,
		}
		if i%10 == 9 {
			line.Result, line.TokenID = "replayed", fmt.Sprintf("%064x", i-1)
		}
		expect.Must(out.Write(line.AppendJSON(nil)))
	}
	expect.Must(0, out.Flush())
	expect.Must(0, file.Close())
	return line.ID
}
