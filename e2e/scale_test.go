package e2e

import (
	"crypto/sha256"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"oncegate/internal/expect"

	_ "github.com/jackc/pgx/v5/stdlib"
)

// fill adds old rows to Django's table and to the history. A tenth of the uses are the subject 42's.
func fill(b *testing.B, url string, rows int) {
	driver, source, nonce, id, old := "pgx", url, "gen_random_uuid()", "md5(i::text) || md5(i::text)", "now() - interval '60 days'"
	if path, ok := strings.CutPrefix(url, "sqlite:"); ok {
		driver, source, nonce, id, old = "sqlite", path, "lower(hex(randomblob(16)))", "lower(hex(randomblob(32)))", "datetime('now', '-60 days')"
	}
	db := expect.Must(sql.Open(driver, source))
	defer db.Close()
	sum, then := sha256.Sum256([]byte("42")), time.Now().Add(-10*24*time.Hour).UnixMilli()
	series := fmt.Sprintf(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < %d) `, rows)
	for _, statement := range []string{
		series + fmt.Sprintf(`INSERT INTO "%s" (user_id, nonce, created_at, used) SELECT 42, %s, %s, TRUE FROM n`, table, nonce, old),
		series + fmt.Sprintf(`INSERT INTO oncegate_uses SELECT %s, 1, i, 'default', 's', '42',
			CASE WHEN i %% 10 = 0 THEN 'subject:%x' ELSE 'subject:' || i END, %[3]d + i, %[3]d + i, %[3]d + i FROM n`, id, sum[:16], then),
		`ANALYZE`,
	} {
		if _, err := db.Exec(statement); err != nil {
			b.Fatal(err)
		}
	}
}

func medianMillis(times int, do func(i int)) float64 {
	var took []float64
	for i := range times {
		start := time.Now()
		do(i)
		took = append(took, time.Since(start).Seconds()*1000)
	}
	slices.Sort(took)
	return took[times/2]
}

// BenchmarkTableSize shows what the number of rows does to one client, and to a purge.
func BenchmarkTableSize(b *testing.B) {
	for _, name := range []string{"sqlite", "postgres"} {
		for _, rows := range []int{100_000, 1_000_000} {
			b.Run(fmt.Sprint(name, "/", rows), func(b *testing.B) {
				url := databases[name](b)
				python(b, "registry_app.py", url, table, "migrate", "42")
				s := newSetup(b, "store="+url, "mode=registry", "registry_table="+table, adminSetting, "store_timeout=1s")
				s.start().kill()
				fill(b, url, rows)
				c := s.start()
				tokens := make([]string, 500)
				for i := range tokens {
					tokens[i], _ = c.issue(`{"subject":42}`)
				}
				b.ReportMetric(medianMillis(len(tokens), func(i int) { expect.Equal(b, "first use", c.spend(tokens[i]), "ok") }), "ms/verify")
				next := ""
				b.ReportMetric(medianMillis(90, func(int) {
					page := send("GET", "http://"+c.address+"/admin/history/default?subject=42&next="+next, "", adminHeader).body
					expect.Equal(b, "uses", strings.Count(page, "token_id"), 100)
					next = strings.Split(page[strings.LastIndex(page, `"next"`):], `"`)[3]
				}), "ms/page")

				purge, done, start := s.with("history=1d").command("purge"), make(chan []byte), time.Now()
				go func() { output, _ := purge.CombinedOutput(); done <- output }()
				var passes, refusals float64
				for output := []byte(nil); output == nil; {
					select {
					case output = <-done:
						expect.Equal(b, "rows purged", string(output), fmt.Sprintln(2*rows))
					case <-time.After(5 * time.Millisecond):
						if token, _ := c.issue(`{"subject":42}`); c.spend(token) == "ok" {
							passes++
						} else {
							refusals++
						}
					}
				}
				b.ReportMetric(time.Since(start).Seconds(), "s/purge")
				b.ReportMetric(float64(purge.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)/1024, "MB/purge")
				b.ReportMetric(passes, "passes-meanwhile")
				b.ReportMetric(refusals, "refusals-meanwhile")
				b.ReportMetric(0, "ns/op")
			})
		}
	}
}
