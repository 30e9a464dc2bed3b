package bench

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/expect"
	"oncegate/internal/testserver"
)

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
