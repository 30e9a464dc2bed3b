package main

import (
	"fmt"
	"strings"
	"testing"

	"oncegate/internal/expect"
)

// It would never end if each policy compared every pair of signing keys.
func TestMetricsOfAThousandPolicies(t *testing.T) {
	t.Parallel()
	yaml := "policies:"
	for i := range 1000 {
		yaml += fmt.Sprintf("\n  link%d: {salt: link%[1]d, paths: [/link%[1]d]}", i)
	}
	g := newWorld(t).gate(yaml)
	expect.Must(0, g.Ping(t.Context()))
	expect.In(t, get("/metrics").send(g, "").Body.String(), `oncegate_verifications_total{policy="link999",result="ok"} 0`)
}

func TestMetrics(t *testing.T) {
	w := newWorld(t)
	g := w.gate("")
	label := `{store="redis://` + w.Addr() + `/0"}`
	scrape := func() string { return get("/metrics").send(g, "").Body.String() }
	before := scrape()
	token := g.byDefault().fresh()
	for _, c := range []call{get("/peek?token={T}"), get("/verify?token={T}"), viaTraefik("GET", "/?token={T}"), get("/verify/junk")} {
		c.send(g, token)
	}
	expect.In(t, scrape(), "oncegate_store_up"+label+" 1")
	w.Close()
	get("/verify?token={T}").send(g, token)
	expect.In(t, scrape(),
		`oncegate_verifications_total{policy="default",result="ok"} 1`,
		`oncegate_verifications_total{policy="default",result="replayed"} 1`,
		`oncegate_verifications_total{policy="default",result="store_unavailable"} 1`,
		`oncegate_peeks_total{policy="default",result="ok"} 1`,
		`oncegate_verify_duration_seconds_count{policy="default"} 3`,
		`oncegate_replay_delay_seconds_count{policy="default"} 1`,
		"oncegate_store_up"+label+" 0", "oncegate_store_errors_total"+label+" 1",
		"oncegate_store_duration_seconds_count"+label+" 4", `oncegate_build_info{version=`)
	expect.Equal(t, "series, against those at the start", strings.Count(scrape(), "\noncegate_"), strings.Count(before, "\noncegate_"))
}

func TestEachDecisionIsCountedOnce(t *testing.T) {
	p := startProxied(t, "paths: [/link]")
	token := p.byDefault().fresh()
	p.Ask("GET /open")
	p.Ask("GET /link?token=" + token)
	p.Ask("GET /link?token=" + token)
	site("GET", "/link").send(p.testGate, "")
	get("/auth/nginx/default").send(p.testGate, "") // The gateway's file is wrong.
	post(formType, "{").send(p.testGate, "")

	var counted []string
	for line := range strings.Lines(get("/metrics").send(p.testGate, "").Body.String()) {
		if series, found := strings.CutPrefix(line, "oncegate_verifications_total"); found && !strings.HasSuffix(line, " 0\n") {
			counted = append(counted, series)
		}
	}
	expect.Equal(t, "the series that are not 0", strings.Join(counted, ""), `{policy="",result="unguarded"} 1
{policy="default",result="malformed"} 1
{policy="default",result="missing"} 2
{policy="default",result="ok"} 1
{policy="default",result="replayed"} 1
`)
}
