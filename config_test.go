package main

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"oncegate/internal/expect"
	"oncegate/internal/settings"
)

func loadDefault(t *testing.T, yaml string, args ...string) *settings.Policy {
	t.Helper()
	cfg, err := load(t, yaml, args...)
	if err != nil {
		t.Fatal(err)
	}
	return cfg.Policies[0]
}

func TestFilesFromWindows(t *testing.T) {
	const clean = "secret: é1\nmax_age: 10m\n"
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	asUTF16 := func(order binary.ByteOrder) string {
		return string(expect.Must(binary.Append(nil, order, utf16.Encode([]rune("\ufeff"+crlf)))))
	}
	for _, text := range []string{clean, crlf, "\ufeff" + crlf, asUTF16(binary.LittleEndian), asUTF16(binary.BigEndian), "---\n" + clean + "---\n"} {
		p := loadDefault(t, text)
		expect.Equal(t, "secret", p.Signing.Secrets[0], "é1")
		expect.Equal(t, "max_age", p.MaxAge, 10*time.Minute)
	}
}

func TestDurations(t *testing.T) {
	for typed, want := range map[string]time.Duration{
		`1800`: 30 * time.Minute, `"1800"`: 30 * time.Minute, `30m`: 30 * time.Minute, `01800`: 30 * time.Minute,
		`1h30m`: 90 * time.Minute, `3d`: 72 * time.Hour, `1d12h`: 36 * time.Hour,
	} {
		expect.Equal(t, typed, loadDefault(t, "secret: s\nmax_age: "+typed).MaxAge, want)
	}
	t.Setenv("ONCEGATE_MAX_AGE", "1800")
	expect.Equal(t, "from the environment", loadDefault(t, "secret: s").MaxAge, 30*time.Minute)
}

func TestTextStaysAsTyped(t *testing.T) {
	for typed, want := range map[string]string{
		`0012345678901234567890`: "0012345678901234567890", `1e3`: "1e3", `no`: "no", `0x1F`: "0x1F", `1.10`: "1.10",
		`2026-01-01`: "2026-01-01", `True`: "True", `'a$HOME #é'`: "a$HOME #é", `" a,b "`: " a,b ", `!!str 12`: "12",
	} {
		o := loadDefault(t, strings.ReplaceAll("secret: X\nfallback_secrets: X\npolicies:\n  a:\n    salt: X", "X", typed)).Signing
		if !slices.Equal(o.Secrets, []string{want, want}) || o.Values["salt"] != want {
			t.Errorf("%s became %q and %q", typed, o.Secrets, o.Values["salt"])
		}
	}
}

func TestPrecedence(t *testing.T) {
	const file = "secret: s\nsalt: file\n"
	expect.Equal(t, "file", loadDefault(t, file).Signing.Values["salt"], "file")
	t.Setenv("ONCEGATE_SALT", "env")
	expect.Equal(t, "environment", loadDefault(t, file).Signing.Values["salt"], "env")
	expect.Equal(t, "flag", loadDefault(t, file, "--salt", "flag").Signing.Values["salt"], "flag")
	expect.Equal(t, "inherited", loadDefault(t, file+"policies: {a: }", "--salt", "flag").Signing.Values["salt"], "flag")
	expect.Equal(t, "policy", loadDefault(t, file+"policies: {a: {salt: own}}", "--salt", "flag").Signing.Values["salt"], "own")
}

func TestSecrets(t *testing.T) {
	secrets := func(yaml string) string { return strings.Join(loadDefault(t, yaml).Signing.Secrets, "|") }
	for text, want := range map[string]string{"a\n": "a", "a\r\n": "a", "\ufeffa": "a", "a \n\n": "a \n"} {
		expect.Equal(t, "file", secrets("secret_file: "+writeFile(t, text)), want)
	}
	path := writeFile(t, "filed")
	expect.Equal(t, "a policy's own", secrets("secret_file: "+path+"\npolicies: {a: {secret: own}}"), "own")
	expect.Equal(t, "a policy's own file", secrets("secret: top\npolicies: {a: {secret_file: "+path+"}}"), "filed")
	t.Setenv("ONCEGATE_SECRET", "env")
	t.Setenv("ONCEGATE_FALLBACK_SECRETS", "old, older")
	expect.Equal(t, "environment", secrets("secret_file: "+path), "env|old|older")
	expect.In(t, strings.Join(expect.Must(load(t, "secret: edited")).Warnings, "\n"), "secret (ONCEGATE_SECRET): beats the one in the file")
}

func TestPolicyNamesAndMerges(t *testing.T) {
	cfg := expect.Must(load(t, "secret: s\npolicies:\n  Password-Reset: &a {max_age: 1m, salt: a}\n  v1.reset: {salt: b, <<: *a}"))
	expect.Equal(t, "policies", len(cfg.Policies), 2)
	expect.Equal(t, "name", cfg.Policies[0].Name, "Password-Reset")
	expect.Equal(t, "name", cfg.Policies[1].Name, "v1.reset")
	expect.Equal(t, "merged", cfg.Policies[1].MaxAge, time.Minute)
	expect.Equal(t, "own", cfg.Policies[1].Signing.Values["salt"], "b")
}

func TestFormatsShareTheTopLevelKeys(t *testing.T) {
	cfg := expect.Must(load(t, "secret: s\nsalt: a\npayload: text\naudience: b\npolicies: {a: {}, b: {format: jwt, algorithm: hs256}}"))
	expect.Equal(t, "warnings", len(cfg.Warnings), 0)
	expect.Equal(t, "the JWT's payload is text", cfg.Policies[1].Signing.HasTextPayload(), false)
	expect.Equal(t, "its subject", cfg.Policies[1].SubjectField, "sub")
}

func TestFaults(t *testing.T) {
	const hidden, s = "hunter2", "secret: hunter2\n"
	for yaml, want := range map[string]string{
		"":                                                "secret: policy default has none",
		"secret: ''":                                      "secret: policy default has none",
		"secret: null":                                    "secret: policy default has none",
		"secret: *hunter2":                                "single quotes",
		"secret: &hunter2":                                "secret: starts with ! or &",
		"secret: !hunter2 x":                              "secret: starts with ! or &",
		"secret: @hunter2":                                "single quotes",
		"secret: [hunter2]":                               "secret: expected one value",
		"secret:hunter2":                                  "key: value",
		"{secret: a,hunter2}":                             "(line 1): unknown key",
		"secret: caf\xe9":                                 "UTF-8",
		"secret_file: hunter2":                            "secret_file: cannot be read",
		"secret_file: /dev/null":                          "secret_file: names an empty file",
		s + "secret_file: /dev/null":                      "secret: is set together with secret_file",
		s + s:                                             "secret is set twice",
		s + "---\nsalt: a":                                "more than one YAML document",
		s + "fallback_secrets: [a, '']":                   "fallback_secrets: has an empty item",
		s + "maxage: 10m":                                 "maxage: unknown key; did you mean max_age?",
		s + "secret_key: hunter2":                         "did you mean secret?",
		s + "max_age: soon":                               "max_age: must be a time",
		s + "max_age: 0":                                  "max_age: must be at least 1s",
		s + "max_age: 99999d":                             "max_age: must be a time",
		s + "clock_skew: -1s":                             "clock_skew: must be at least 0s",
		s + "salt:":                                       "salt: is empty",
		s + "algorithm: md5":                              "algorithm: must be one of",
		s + "separator: a":                                "separator: must hold",
		s + "listen: 9180":                                "listen: must be host:port",
		s + "metrics_listen: 127.0.0.1:9180":              "metrics_listen: is the same",
		s + "store: localhost:6379":                       "redis://localhost:6379",
		s + "store: user:hunter2@localhost":               "store: must start with",
		s + "store: redis://:hunter2/x@db":                "percent-encode",
		s + "store: redis://u:1/hunter2@db":               "percent-encode",
		s + "store: redis://db?password=hunter2":          "store: takes no",
		s + "store: 'sqlite::memory:'":                    "store: must be sqlite:PATH",
		s + "store: redis://db/zero":                      "store: must end in a database number",
		s + "store: redis://a,b":                          "store: has several hosts",
		s + "store: redis+sentinel://:hunter2@a,b":        "store: must name the master",
		s + "store: redis+cluster://a/1":                  "a Cluster has only 0",
		s + "store: unix://redis.sock":                    "three slashes",
		s + "store: redis+cluster://a\nkey_prefix: '{a}'": "key_prefix: must not hold {",
		s + "store_ca_file: /dev/null":                    "store_ca_file: holds no PEM",
		s + "on_loss: ignore":                             "on_loss: must be one of",
		s + "trust_empty_store: maybe":                    "trust_empty_store: must be true or false",
		s + "admin_token: hunter2":                        "admin_token: must be 16",
		s + "store: redis://db\npolicies: {a: {}, b: {trust_empty_store: no}}": "trust_empty_store: must be the same",
		s + "store: postgres://u:1/hunter2@db/app":                             "percent-encode",
		s + "store: postgres://u:1?hunter2@db/app":                             "percent-encode",
		s + "store: postgres://u:hunter2@db/app?sslmode=x":                     "store: is not postgres://",
		s + "store: postgres://db/a?sslmode=prefer\nstore_ca_file: x":          "store: has an sslmode",
		s + "store: redis://db\nmode: registry":                                "mode: registry needs",
		s + "registry_table: t":                                                "registry_table: needs mode: registry",
		s + "mode: registry\nregistry_table: t":                                "registry_table: needs store",
		s + "policies: {a: {}, b: {mode: registry}}":                           "a and b accept the same tokens",
		s + "mode: registry\nmax_uses: 2":                                      "max_uses: must be 1 in registry mode",
		s + "max_uses: 0":                                                      "max_uses: must be a whole number",
		s + "token_from: []":                                                   "token_from: names no place",
		s + "token_from: [body]":                                               "token_from: each item must be",
		s + "token_from: 'path:/reset/'":                                       "token_from: each item must be",
		s + "token_from: bearer\nspend_on: confirm":                            "spend_on: confirm needs",
		s + "token_from: 'path:/{token}'\npath_field: p":                       "path_field: cannot go with",
		s + "id_from: payload":                                                 "id_from: payload needs release_on: [always]",
		s + "id_from: subject":                                                 "id_from: must be one of",
		s + "upstream: http://a\nrelease_on: [always]\npolicies: {a: {paths: [/a], id_from: payload}, b: {paths: [/b]}}": "id_from: must be the same",
		s + "payload: text\nmethod_field: m":                                                   "method_field: needs payload: json",
		s + "format: jwt":                                                                      "algorithm: must be one of: HS256",
		s + "format: jwt\nalgorithm: none":                                                     "algorithm: must be one of: HS256",
		s + "format: jwt\nalgorithm: HS256\nsalt: a":                                           "salt: does not apply",
		s + "format: jwt\nalgorithm: HS256\npayload: text":                                     "payload: does not apply",
		s + "format: jwt\nalgorithm: HS256\npublic_key_file: a":                                "public_key_file: does not apply",
		s + "format: jwt\nalgorithm: RS256":                                                    "secret: does not apply",
		"format: jwt\nalgorithm: RS256":                                                        "public_key_file: must name a file",
		s + "issuer: us":                                                                       "issuer: does not apply",
		s + "format: itsdangerous\nkey_derivation: none\nsalt: a":                              "salt: does not apply",
		s + "policies: {a: {key_derivation: hmac}, b: {format: itsdangerous}}":                 "policies.a.key_derivation: does not apply",
		s + "store: postgres://u:p@hunter2@db/app":                                             "percent-encode",
		s + "store: postgres://db?password=p@hunter2":                                          "percent-encode",
		s + "policies: {a: {store: 'postgres://a@db/app'}, b: {store: 'postgres://b@db/app'}}": "a and b accept the same tokens",
		s + "policies:":                                                                       "policies: names no policy",
		s + "policies: {a/b: {}}":                                                             "a name is 1 to 64",
		s + "policies: {a: {listen: ':1'}}":                                                   "policies.a.listen: belongs at the top level",
		s + "policies: {a: {max_age: x}}":                                                     "policies.a.max_age: must be",
		s + "max_age: x\npolicies: {a: {max_age: 1}}":                                         " max_age: must be",
		s + "policies: {a: {}, b: {store: 'redis://db'}}":                                     "a and b accept the same tokens",
		s + "store: redis://db\npolicies: {a: {}, b: {key_prefix: x}}":                        "a and b accept the same tokens",
		s + "policies: {a: {}, b: {salt: django.core.signing, store: 'sqlite:b'}}":            "a and b accept the same tokens",
		s + "policies: {a: {}, b: {secret: b, fallback_secrets: hunter2, store: 'sqlite:b'}}": "a and b accept the same tokens",
	} {
		if _, err := load(t, yaml); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), hidden) {
			t.Errorf("%q: got %v, want %q and no secret", yaml, err, want)
		}
	}
	_, err := load(t, "maxage: 1\nlog_level: loud\nstore: db:1")
	expect.In(t, err.Error(), "maxage:", "log_level:", "store:", "secret:")
}

func TestEnvironmentThatSetsNothing(t *testing.T) {
	for _, name := range []string{"PORT", "SERVICE_HOST", "SERVICE_PORT_HTTP", "PORT_9180_TCP_ADDR", "STORE_PORT"} {
		t.Setenv("ONCEGATE_"+name, "tcp://127.0.0.1:9180")
	}
	expect.Equal(t, "warnings", len(expect.Must(load(t, "secret: s\nsalt: s")).Warnings), 0)
	t.Setenv("ONCEGATE_IMAGE_TAG", "1")
	expect.In(t, strings.Join(expect.Must(load(t, "secret: s\nkey_prefix: x")).Warnings, "\n"),
		"ONCEGATE_IMAGE_TAG", "salt: policy default has none", "key_prefix: has no effect")
	t.Setenv("ONCEGATE_MAXAGE", "1")
	t.Setenv("ONCEGATE_STORE", "")
	_, err := load(t, "secret: s")
	expect.In(t, err.Error(), "did you mean ONCEGATE_MAX_AGE", "store (ONCEGATE_STORE): is empty")
}

func TestTheExampleAndTheManualHaveExactlyTheKeys(t *testing.T) {
	var keys []string
	for _, key := range settings.Keys {
		keys = append(keys, key.Name)
	}
	slices.Sort(keys)
	for path, pattern := range map[string]string{
		"config.example.yaml":             `(?m)^(?:# )?([a-z_]+): \S`,
		"docs/reference/configuration.md": "(?m)^\\| `([a-z_]+)` \\|",
	} {
		var listed []string
		for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(expect.Must(os.ReadFile(path))), -1) {
			listed = append(listed, match[1])
		}
		slices.Sort(listed)
		expect.Equal(t, path, strings.Join(slices.Compact(listed), " "), strings.Join(keys, " "))
	}
	example := string(expect.Must(os.ReadFile("config.example.yaml")))
	_, err := load(t, example)
	expect.In(t, err.Error(), "secret: policy default has none")
	t.Setenv("ONCEGATE_SECRET", "s")
	loadDefault(t, example)
}

func TestPagesDir(t *testing.T) {
	folder := func(files ...string) string {
		dir := t.TempDir()
		for i := 0; i < len(files); i += 2 {
			expect.Must(0, os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600))
		}
		return "pages_dir: " + dir
	}
	own := newWorld(t).gate(folder("refusal.html", "any {{.Result}} of {{.Policy}}"))
	expect.In(t, get("/page/nginx/default", "X-Token-Result: expired", "Accept: text/html").send(own, "").Body.String(), "any expired of default")
	for want, yaml := range map[string]string{
		"refusal.html:1": folder("refusal.html", "{{if"), "Nothing": folder("confirm.fr.html", "{{.Nothing}}"),
		"has no <form": folder("confirm.html", "x"),
		"is no page":   folder("expird.html", ""), "holds no": folder(), "no such file": "pages_dir: /no/such/folder",
	} {
		if _, err := load(t, "secret: s\n"+yaml); err == nil || !strings.Contains(err.Error(), "pages_dir: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestTheSettingsForConnections(t *testing.T) {
	const base = "secret: " + testSecret + "\n"
	summary := func(yaml string) string {
		cfg, err := load(t, base+yaml)
		if err != nil {
			return err.Error()
		}
		return fmt.Sprint(cfg.Proxy.ReuseConnections, cfg.Proxy.UpstreamIsHost, cfg.MaxConnections, cfg.ConnectionsAreAuto, cfg.IdleTimeout)
	}
	for yaml, want := range map[string]string{
		"": "false false 1024 true 2m0s",
		"upstream: http://a\nreuse_connections: true\nupstream_host: upstream\nmax_connections: 7\nidle_timeout: 75s": "true true 7 false 1m15s",
		"reuse_connections: true": "set upstream",
		"upstream_host: upstream": "set upstream",
		"max_connections: 0":      "or auto",
		"idle_timeout: 0":         "idle_timeout",
	} {
		expect.In(t, summary(yaml), want)
	}
}

func TestTrustedProxies(t *testing.T) {
	for yaml, want := range map[string]string{"": "[127.0.0.0/8 ::1/128]", "trusted_proxies: [10.0.0.1]": "[10.0.0.1/32]"} {
		expect.Equal(t, yaml, fmt.Sprint(expect.Must(load(t, "secret: s\nupstream: http://a\n"+yaml)).Proxy.Trusted), want)
	}
}

func TestWrongSettingsOfTheLaterFormats(t *testing.T) {
	const remote = "format: jwt\nalgorithm: RS256\njwks_url: "
	for yaml, want := range map[string]string{ //nolint:gosec // These are no credentials.
		remote + "http://example.com/keys": "jwks_url: must be an https://", remote + "https://me:hunter2@example.com": "no login",
		remote + "https://a\npublic_key_file: b": "keep one", "secret: s\njwks_url: https://a": "jwks_url: does not apply",
		"secret: s\nformat: laravel\nbase_url: example.com": "base_url: must be", "secret: s\nformat: laravel\nbase_url: https://a/b": "no path",
		"secret: s\nformat: laravel\nsalt: a": "salt: does not apply", "secret: s\nformat: laravel\ntoken_from: [bearer]": "token_from: does not apply",
		"secret: s\nformat: rails": "salt: must be active_record/signed_id", "secret: s\npurpose: a": "purpose: does not apply",
		"secret: s\nformat: rails\nsalt: a\nkey_derivation: hmac": "pbkdf2-sha256, pbkdf2-sha1", "secret: s\nformat: itsdangerous\nkey_derivation: pbkdf2-sha1": "django-concat",
	} {
		if _, err := load(t, yaml); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", yaml, err, want)
		}
	}
}

const twoPurposes = `format: rails
salt: active_record/signed_id
policies:
  login: {purpose: user/login, max_age: 15m, paths: [/login]}
  file: {purpose: document/file, max_age: 1h, paths: [/download], except_paths: [/download.css]}`

func TestLifetimesThatDifferUnderOneKeyDrawAWarning(t *testing.T) {
	const policies = "\npolicies: {a: {paths: [/a], max_age: 15m}, b: {paths: [/b], max_age: 1h}}"
	expect.In(t, fmt.Sprint(expect.Must(load(t, "secret: s\nformat: laravel"+policies)).Warnings), "a and b", "45m0s")
	for _, yaml := range []string{"secret: s\nsalt: a" + policies, "secret: s\n" + twoPurposes} {
		expect.Equal(t, yaml, len(expect.Must(load(t, yaml)).Warnings), 0)
	}
}

func TestSiteSettingsThatAreWrongOrUnwise(t *testing.T) {
	const proxy, two = "upstream: http://a\n", "policies: {a: {salt: a, paths: ['%s']}, b: {salt: b, paths: ['%s']}}"
	for yaml, want := range map[string]string{
		"upstream: localhost:8000": "upstream: must be http://", "upstream: 'unix:'": "upstream: must be", "upstream: http://a:99999": "upstream: has a port",
		"upstream: http://me:hunter2@a": "no login", "upstream: http://a/app": "no login, path", "upstream: http://127.0.0.1:8080": "same as proxy_listen",
		proxy + "proxy_listen: 127.0.0.1:9180": "proxy_listen: is the same", proxy + "trusted_proxies: [gateway]": "trusted_proxies: each item",
		"paths: [reset/]": "must start with /", "paths: ['/a?b']": "no query", "paths: ['/{a...}/b']": "at the end", "paths: ['/a/*']": "takes no *",
		"paths: ['/a/<id>/']": "takes no *", "except_paths: ['/{a...}']": "an exact path", "help_url: 'javascript:x'": "help_url: must", "help_url: //a/b": "help_url: must",
		"token_from: ['body:a']": "only the proxy sees", "max_body: 2MiB": "only the proxy sees", "release_on: ['redirect:/login']": "only the proxy",
		proxy + "max_body: 0": "max_body: must", proxy + "max_body: 1 ton": "max_body: must", proxy + "max_body: 1GiB": "256MiB at most",
		proxy + "release_on: ['redirect:login']": "needs one exact path", proxy + "release_on: ['redirect:/']": "cannot be / alone",
		proxy + "policies: {a: {salt: a, paths: [/a]}, b: {token_from: ['body:a']}}": "set paths",
		"allow_origins: [app.example]": "a scheme and a host", "allow_origins: ['https://a/b']": "no path", "allow_origins: ['https://*.a']": "or * alone",
		"allow_origins: ['null']": "a scheme and a host", "ignore_params: [a]": "does not apply",
		"format: laravel\nignore_params: ['*']": "neither signature", "format: laravel\nignore_params: ['a=b']": "a parameter's name",
		"max_wait: 1s": "set upstream", "keep_answer: 0": "set upstream", "max_answer: 2MiB": "set upstream", "release_on: [always]": "set upstream",
		proxy + "max_wait: soon": "max_wait: must", proxy + "keep_answer: -1s": "keep_answer: must", proxy + "max_answer: 1GiB": "64MiB at most",
		proxy + "release_on: [always]\nmax_uses: 2": "cannot go with max_uses", proxy + "release_on: [always]\nmode: registry\nregistry_table: t": "cannot go with registry_table",
		"on_head: yes": "on_head: must be one of", "max_releases: 0": "max_releases: must",
		"release_on: [500]": "only the proxy", "release_on: [redirect]": "only the proxy", proxy + "release_on: [101]": "release_on: each item",
		"release_on: [asked]\nmax_uses: 2": "cannot go with", "release_on: [asked]\nreuse_window: 1s": "cannot go with",
		proxy + "policies: {a: {salt: a}, b: {salt: b}}": "none has paths",
		fmt.Sprintf(two, "/a", "/A/"):                    "claim the same path", fmt.Sprintf(two, "/{x}/b", "/a/{y}"): "claim the same path",
		fmt.Sprintf(two, "/a/{x...}", "/a"): "claim the same path", fmt.Sprintf(two, "/a{x}", "/{x}.zip"): "claim the same path",
	} {
		if _, err := load(t, "secret: s\n"+yaml); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q", yaml, err, want)
		}
	}
	for yaml, want := range map[string]string{
		proxy + "release_on: [2xx]": "has a 2xx", "max_releases: 3": "no effect without release_on", "proxy_listen: ':80'": "no effect without upstream",
		proxy + "release_on: [always, 200]": "other items have no effect", proxy + "release_on: [always]\nmax_releases: 3": "or with always",
		proxy + "max_wait: 1s": "max_wait: has no effect", proxy + "spend_on: submit\nmax_uses: 2\nkeep_answer: 1m": "keep_answer: has no effect",
		proxy + "spend_on: submit\nkeep_answer: 0\nmax_answer: 2MiB": "no answer is kept", proxy + "max_wait: 0\nkeep_answer: 0": "",
		proxy + "release_on: [Always]\nmax_wait: 1s\nkeep_answer: 1m\nmax_answer: 2MiB": "",
		proxy + "release_on: [redirect]":                                                "back()", proxy + "release_on: ['redirect:/login']\nmax_body: 1.5 MB": "",
		"policies: {a: {paths: ['/a/{x}/{y}'], except_paths: ['/a/{x}/b']}, b: {paths: ['/a/{uid}/b']}}": "",
		"paths: [/a]\nexcept_paths: [/b]": "not inside paths", "on_head: pass\nspend_on: confirm": "without the button",
		proxy + "release_on: [200, 5XX]\nspend_on: submit\ntrusted_proxies: []": "", fmt.Sprintf(two, "/{x}.zip", "/{x}.pdf"): "", fmt.Sprintf(two, "/a/{x}", "/a"): "",
		"release_on: [asked]\npolicies: {a: {paths: ['/a/{x}'], except_paths: [/a/b]}, b: {paths: [/a/b], release_on: [], max_uses: 2}}": "",
	} {
		cfg, err := load(t, "secret: s\nsalt: s\n"+yaml)
		if err != nil {
			t.Fatalf("%s: %v", yaml, err)
		}
		if got := strings.Join(cfg.Warnings, "\n"); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: warned %q, want %q", yaml, got, want)
		}
	}
}

func TestSpacesThatYAMLTakesForLetters(t *testing.T) {
	for yaml, want := range map[string]string{
		"policies:\n\u00a0\u00a0a: {}": "line 3 has a no-break space", "policies:\n  a:\n  \u00a0\u00a0salt: b": "line 4 has a no-break space",
		"salt:\u00a0a\nmax_age: 1m": "line 2 has a no-break space", "\u200bsalt: a": "line 2 has a zero-width space", "policies:\n\u3000a: {}": "U+3000",
	} {
		_, err := load(t, "secret: s\n"+yaml)
		expect.In(t, fmt.Sprint(err), want)
	}
	expect.Equal(t, "one inside a value", loadDefault(t, "secret: a\u00a0b").Signing.Secrets[0], "a\u00a0b")
}

func TestAnOddSpaceOnTheFirstLineIsNamed(t *testing.T) {
	_, err := load(t, "secret:\u00a0s\n# a comment\nsalt: a")
	expect.In(t, fmt.Sprint(err), "line 1 has a no-break space")
}

func TestSizes(t *testing.T) {
	for text, want := range map[string]int{"512": 512, "64KiB": 64 << 10, "1.5 MiB": 3 << 19, "2mb": 2e6, "10m": 10 << 20} {
		expect.Equal(t, text, loadDefault(t, "secret: s\nupstream: http://a\nmax_body: "+text).MaxBody, want)
	}
}

func TestFallbackSecretsFile(t *testing.T) {
	file := "\nfallback_secrets_file: " + writeFile(t, "\ufeffold, too\r\n\r\n  \n#a%b\n")
	for yaml, want := range map[string]string{
		file:                             "s|old, too|#a%b",
		file + "\nfallback_secrets: [a]": "s|a|old, too|#a%b",
		file + "\npolicies: {a: {fallback_secrets: []}}":                                            "s",
		"\nfallback_secrets: [a]\npolicies: {a: {fallback_secrets_file: " + writeFile(t, "") + "}}": "s",
	} {
		expect.Equal(t, yaml, strings.Join(loadDefault(t, "secret: s"+yaml).Signing.Secrets, "|"), want)
	}
	for path, want := range map[string]string{writeFile(t, "a\n# older keys"): "line 2 looks like a comment", "/hunter2": "cannot be read"} {
		_, err := load(t, "secret: s\nfallback_secrets_file: "+path)
		expect.In(t, fmt.Sprint(err), "fallback_secrets_file: ", want)
		expect.Equal(t, "it quotes the value", strings.Contains(fmt.Sprint(err), "hunter2"), false)
	}
}

func TestASecretThatNamesAVariableIsRefused(t *testing.T) {
	for _, text := range []string{
		"${DJANGO_SECRET_KEY}", "${key}", "${DJANGO_SECRET_KEY:-dev}", "base64:${APP_KEY}", "$DJANGO_SECRET_KEY", "$secret_key", `"${DJANGO_SECRET_KEY}"`,
		"$(DJANGO_SECRET_KEY)", "$(cat /run/secrets/key)", "{{ vault_secret_key }}", "${{ secrets.KEY }}", "%DJANGO_SECRET_KEY%", "<%= ENV.fetch(:KEY) %>",
	} {
		quoted, file := "'"+text+"'", writeFile(t, text+"\n")
		for yaml, variable := range map[string]string{
			"secret: " + quoted: "ONCEGATE_SECRET", "secret_file: " + file: "ONCEGATE_SECRET", "policies: {a: {secret: " + quoted + "}}": "secret_file",
			"secret: s\nfallback_secrets: [" + quoted + "]": "ONCEGATE_FALLBACK_SECRETS", "secret: s\nfallback_secrets_file: " + file: "ONCEGATE_FALLBACK_SECRETS",
			"secret: s\nadmin_token: " + quoted: "ONCEGATE_ADMIN_TOKEN",
		} {
			_, err := load(t, yaml)
			expect.In(t, fmt.Sprint(err), "does not expand", variable)
		}
	}
	for _, secret := range []string{"$ecretPassword1", "django-insecure-$(a)b%c%${d}#e", "$2y$10$abc", "%a%b%", "{secret}"} {
		expect.Equal(t, "a real secret", loadDefault(t, "secret: '"+secret+"'").Signing.Secrets[0], secret)
	}
}

func TestKeysThatCouldShareAJTIDrawAWarning(t *testing.T) {
	const two = "format: jwt\nalgorithm: HS256\naudience: a\npolicies: {a: {secret: a, paths: [/a], %s}, b: {secret: b, paths: [/b]}}"
	for yaml, warns := range map[string]bool{
		fmt.Sprintf(two, ""): true, fmt.Sprintf(two, "issuer: a"): false, fmt.Sprintf(two, "store: 'sqlite:other'"): false,
		asJWT + "secret: a": false, asJWT + "secret: a\nfallback_secrets: [b]": true,
	} {
		expect.Equal(t, yaml, strings.Contains(fmt.Sprint(expect.Must(load(t, yaml)).Warnings), "the same jti"), warns)
	}
}
