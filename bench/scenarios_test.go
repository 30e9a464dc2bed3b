package bench

import (
	"fmt"
	"strings"
)

// scenario is one row of the results.
type scenario struct {
	name        string
	start       func(*run)
	shape       string            // of its requests, as load.lua names them; "gateway" if unset
	connections int               // 64 if unset
	tokens      func(*lab) string // fresh ones if unset
	refusals    bool              // every answer must refuse, instead of none
	isDrawn     bool              // in the chart
}

// The machine's speed drifts, so the cases that are compared stand close together.
var scenarios = []scenario{
	{name: "net/http, no work", isDrawn: true, start: func(r *run) { r.gopeer("limit") }},
	{name: "640 connections", start: onRedis, connections: 640},
	{name: "oncegate on net/http", shape: "absolute", start: onRedis},
	{name: "oncegate", isDrawn: true, start: onRedis},
	{name: "nginx with Lua", isDrawn: true, start: func(r *run) { r.nginx(read("peers/lua.conf"), "REDIS_PORT", r.redis.Port()) }},
	{name: "audit log", start: func(r *run) { r.withAuditLog(); onRedis(r) }},
	{name: "plain Go", isDrawn: true, start: func(r *run) { r.gopeer("plain", r.redis.Address) }},
	{name: "Django cache method", isDrawn: true, start: func(r *run) { r.django(r.redis.URL()) }},

	{name: "Redis, appendfsync always", start: onDurableRedis},
	{name: "PostgreSQL", start: func(r *run) { r.oncegate(r.database()) }},
	{name: "SQLite", start: func(r *run) { r.oncegate("sqlite:bench.db") }},
	{name: "PostgreSQL, registry", tokens: nonces, start: func(r *run) {
		r.oncegate(r.database(), "--mode", "registry", "--registry-table", "bench_token")
	}},
	{name: "Django database method", tokens: nonces, start: func(r *run) { r.django(r.database()) }},

	{name: "3 million markers", start: afterManyUses},
	{name: "1000 revocations", start: afterRevocations},
	{name: "replays", start: onRedis, tokens: spentOnes, refusals: true},
	{name: "forged tokens", start: onRedis, tokens: func(l *lab) string { return l.forged }, refusals: true},

	{name: "2 policies", shape: "site", start: func(r *run) { site(r, 2) }},
	{name: "200 policies", shape: "site", start: func(r *run) { site(r, 200) }},
	{name: "30 sidecars", shape: "site", start: func(r *run) {
		site(r, 2)
		loaded := r.address
		for range 29 {
			r.oncegate(r.redis.URL(), "--config", r.write("oncegate.yaml", sitePolicies(2)))
		}
		r.address = loaded
	}},

	{name: "nginx alone", shape: "link", start: func(r *run) { r.gateway("auth_request /_oncegate/auth;", "") }},
	{name: "forward auth, other page", shape: "page", start: forwardAuth},
	{name: "forward auth, no work", shape: "link", start: func(r *run) { r.gopeer("limit"); r.gateway("127.0.0.1:9180", r.address) }},
	{name: "forward auth, link", shape: "link", start: forwardAuth},
	{name: "proxy, link", shape: "link", start: proxy},
	{name: "proxy, link, kept", shape: "link", start: keptProxy},
	{name: "token in a body, kept", shape: "body", start: keptProxy},
	{name: "webhook, kept", shape: "webhook", start: keptProxy},
	{name: "proxy, other page", shape: "page", start: proxy},
	{name: "bare ReverseProxy", shape: "page", start: func(r *run) { r.gopeer("proxy", r.application()) }},
	{name: "proxy behind nginx, link", shape: "link", start: func(r *run) {
		proxy(r)
		r.nginx(read("../deploy/nginx-proxy.conf"), "127.0.0.1:8080", r.address, "listen 80;", "listen 8080;")
	}},
	{name: "application alone", shape: "page", start: func(r *run) { r.address = r.application() }},
	{name: "Django alone", shape: "page", start: func(r *run) { r.django(r.redis.URL()) }},
	{name: "Django package, link", shape: "link", start: func(r *run) {
		onRedis(r)
		r.django(r.redis.URL(), "ONCEGATE_URL=http://"+r.address)
	}},

	{name: "keyed call", shape: "key", start: proxy},
	{name: "keyed call, kept", shape: "key", start: keptProxy},
	{name: "Fiber", shape: "key", start: (*run).fiber},
	{name: "keyed call, repeats", shape: "key", tokens: spentOnes, start: keptProxy},
	{name: "Fiber, repeats", shape: "key", tokens: spentOnes, start: (*run).fiber},
}

type comparison struct{ ours, theirs string }

// rateComparisons are the ratios of rates that the report gives.
var rateComparisons = []comparison{
	{"oncegate", "nginx with Lua"},
	{"oncegate", "plain Go"},
	{"oncegate", "Django cache method"},
	{"oncegate", "net/http, no work"},
	{"oncegate", "oncegate on net/http"},
	{"forward auth, link", "forward auth, no work"},
	{"proxy, link", "forward auth, link"},
	{"proxy, link, kept", "forward auth, link"},
	{"proxy, link, kept", "proxy, link"},
	{"proxy behind nginx, link", "forward auth, link"},
	{"proxy, other page", "bare ReverseProxy"},
	{"keyed call, kept", "Fiber"},
	{"keyed call", "Fiber"},
	{"keyed call, repeats", "Fiber, repeats"},
	{"token in a body, kept", "proxy, link, kept"},
	{"webhook, kept", "proxy, link, kept"},
	{"Redis, appendfsync always", "oncegate"},
	{"PostgreSQL", "oncegate"},
	{"SQLite", "oncegate"},
	{"PostgreSQL, registry", "oncegate"},
	{"PostgreSQL, registry", "Django database method"},
	{"audit log", "oncegate"},
	{"640 connections", "oncegate"},
	{"3 million markers", "oncegate"},
	{"1000 revocations", "oncegate"},
	{"200 policies", "2 policies"},
	{"30 sidecars", "2 policies"},
}

// byteComparisons are the ratios of what Redis sends for a lone click.
var byteComparisons = []comparison{
	{"200 policies", "2 policies"},
	{"30 sidecars", "2 policies"},
}

func nonces(l *lab) string { return l.nonces }

func spentOnes(l *lab) string { return l.spentOnes }

func onRedis(r *run) { r.oncegate(r.redis.URL()) }

func onDurableRedis(r *run) {
	r.redis.Kill()
	r.redis.Start("--appendonly", "yes", "--appendfsync", "always")
	onRedis(r)
}

// afterManyUses adds keys of a marker's size and lifetime, in steps that do not make Redis seem to hang.
func afterManyUses(r *run) {
	for from := 0; from < 3_000_000; from += 100_000 {
		r.redis.Do("EVAL", `for i = ARGV[1], ARGV[1] + 99999 do
			redis.call('SET', string.format('used_token:%064d', i), string.format('1%033d', i), 'EX', 1800) end return 1`, 0, from)
	}
	onRedis(r)
}

func site(r *run, policies int) {
	r.oncegate(r.redis.URL(), "--config", r.write("oncegate.yaml", sitePolicies(policies)))
	r.useEachPolicy(policies)
}

func forwardAuth(r *run) {
	site(r, 20)
	r.gateway("127.0.0.1:9180", r.address)
}

func proxy(r *run) { proxyWith(r) }

func keptProxy(r *run) { proxyWith(r, "--reuse-connections", "true") }

func proxyWith(r *run, flags ...string) {
	front := r.reserve()
	config := r.write("oncegate.yaml", sitePolicies(20)+proxyPolicies)
	r.oncegate(r.redis.URL(), append(flags, "--config", config, "--upstream", "http://"+r.application(), "--proxy-listen", front)...)
	r.useEachPolicy(20)
	r.address = front
}

// sitePolicies has the policy of the links under load last. A third of the others have their token in the path.
func sitePolicies(count int) string {
	policies := []string{"policies:"}
	for i := range count - 1 {
		where := []string{`paths: [/link%d/]`, `paths: ["/files%d/{name...}"]`, `token_from: ["path:/activate%d/{token}/"]`}[i%3]
		policies = append(policies, fmt.Sprintf("  link%d: {salt: link%d, "+where+"}", i, i, i))
	}
	return strings.Join(append(policies, "  reset: {paths: [/reset]}"), "\n")
}

// proxyPolicies need the proxy, and follow sitePolicies.
const proxyPolicies = `
  invite: {paths: [/accept], token_from: ["body:token"]}
  charges: {format: idempotency-key, paths: [/api/charges], caller_from: ["header:Authorization"]}
  hooks: {format: webhook, sender: github, secret: ` + secret + `, paths: [/hooks]}
`
