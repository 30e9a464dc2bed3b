package gateway

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"oncegate/internal/advice"
	"oncegate/internal/decision"
	"oncegate/internal/expect"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
)

var plainPolicy = &settings.Policy{Rules: locate.Rules{
	Name:   "default",
	Format: expect.Must(signing.New(signing.Options{Secrets: []string{"s"}})),
}}

// fixedGate gives every request one verdict, and keeps the last that it was asked about.
type fixedGate struct {
	verdict decision.Verdict
	asked   decision.Request
}

func (g *fixedGate) Decide(r decision.Request) decision.Verdict {
	g.asked = r
	return g.verdict
}

func (*fixedGate) Config() *settings.Config {
	cfg := &settings.Config{}
	cfg.Add(plainPolicy)
	return cfg
}

func request(line string, headers ...string) *http.Request {
	method, target, _ := strings.Cut(line, " ")
	r := httptest.NewRequest(method, target, nil)
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		r.Header.Add(name, value)
	}
	return r
}

func dialect(name string) *Dialect {
	all := append([]*Dialect{Envoy}, Dialects...)
	return all[slices.IndexFunc(all, func(d *Dialect) bool { return d.Name == name })]
}

func TestEachDialectReadsOnlyWhatItsGatewayOverwrites(t *testing.T) {
	headers := []string{
		"X-Original-Method: PUT", "X-Original-URI: /nginx?a", "X-Original-URL: https://example.com:443?token=in-the-host/ingress?a",
		"X-Forwarded-Method: POST", "X-Forwarded-Uri: http://host/forwarded?a",
	}
	for name, want := range map[string]string{
		"nginx":         "PUT /nginx?a",
		"ingress-nginx": "PUT /ingress?a",
		"traefik":       "POST /forwarded?a",
		"caddy":         "POST /forwarded?a",
		"envoy":         "DELETE //a/../b?c",
	} {
		gate := &fixedGate{}
		New(gate, &advice.Log{}).Site(dialect(name))(httptest.NewRecorder(), request("DELETE /site/envoy//a/../b?c", headers...))
		expect.Equal(t, name, gate.asked.Method+" "+gate.asked.URI, want)
		expect.Equal(t, name+": a fault", gate.asked.Fault, nil)
	}
}

func TestAHeaderThatIsMissingOrDoubledIsAFault(t *testing.T) {
	for says, headers := range map[string][]string{
		"X-Forwarded-Method, once":         {"X-Forwarded-Uri: /"},
		"X-Forwarded-Uri, once":            {"X-Forwarded-Method: GET", "X-Forwarded-Uri: /", "X-Forwarded-Uri: /"},
		"its route is /auth/nginx/default": {"X-Original-Method: GET", "X-Original-URI: /"},
	} {
		gate := &fixedGate{}
		New(gate, &advice.Log{}).Auth(dialect("traefik"))(httptest.NewRecorder(), request("GET /", headers...), plainPolicy)
		expect.In(t, fmt.Sprint(gate.asked.Fault), says)
	}
}

func TestNginxGetsABodyOnlyWithAdviceForTheOperator(t *testing.T) {
	for detail, hasBody := range map[string]bool{"": false, "Mend the file.": true} {
		gate := &fixedGate{verdict: decision.Verdict{Result: result.Missing, Detail: detail, Policy: plainPolicy}}
		w := httptest.NewRecorder()
		New(gate, &advice.Log{}).Site(nginx)(w, request("GET /", "X-Original-Method: GET", "X-Original-URI: /"))
		expect.Equal(t, "status", w.Code, http.StatusUnauthorized)
		expect.Equal(t, "a body", w.Body.Len() > 0, hasBody)
	}
}
