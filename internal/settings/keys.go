package settings

import (
	"os"
	"regexp"
	"strings"

	"github.com/agnivade/levenshtein"
	"github.com/spf13/pflag"
)

// Key is one setting.
type Key struct {
	Name    string
	Default string // unless the policy's format has its own
	Help    string // empty for a secret, which has no flag: any user can read a command line
	Server  bool   // cannot be set for one policy
	List    bool
	// OfFormat is set for a key that applies only if the policy's format reads it.
	OfFormat bool
	// ForSignedLinks is set for a key that a policy with no signed date does not inherit from the top level.
	ForSignedLinks bool
	// MayBeEmpty is set where nothing means "none". Elsewhere it is a slip, such as an unset shell variable.
	MayBeEmpty bool
}

// Keys are all the settings that there are.
var Keys = []Key{
	{Name: "listen", Server: true, Default: "127.0.0.1:9180", Help: "serve on `host:port`, or on unix:PATH"},
	{Name: "metrics_listen", Server: true, MayBeEmpty: true, Help: "serve /metrics on this `host:port` instead"},
	{
		Name: "upstream", Server: true, MayBeEmpty: true,
		Help: "`URL` of the application, or unix:PATH, which turns the proxy on",
	},
	{
		Name: "proxy_listen", Server: true, Default: "127.0.0.1:8080",
		Help: "serve the site through the proxy on `host:port`, or on unix:PATH",
	},
	{
		Name: "trusted_proxies", Server: true, List: true, MayBeEmpty: true, Default: "127.0.0.0/8,::1",
		Help: "`networks` whose X-Forwarded- headers the proxy and the audit log believe",
	},
	{
		Name: "reuse_connections", Server: true, Default: "false",
		Help: "`true` to send requests that use a token on kept connections, which is faster and can lose a use",
	},
	{
		Name: "upstream_host", Server: true, Default: "keep",
		Help: "`name` that the application gets as Host: keep for the client's, or upstream for its own",
	},
	{
		Name: "max_connections", Server: true, Default: "auto",
		Help: "`number` of connections that each listener serves at once, or auto to follow the memory",
	},
	{Name: "idle_timeout", Server: true, Default: "120s", Help: "`time` for which a connection may stand idle"},
	{Name: "state_dir", Server: true, Default: "oncegate-data", Help: "`folder` for oncegate's own files"},
	{Name: "admin_token", Server: true, MayBeEmpty: true},
	{Name: "admin_token_file", Server: true, MayBeEmpty: true, Help: "`file` that holds the token for /admin/"},
	{Name: "log_level", Server: true, Default: "info", Help: "`level`: debug, info, warn or error"},
	{Name: "log_format", Server: true, Default: "text", Help: "`format`: text or json"},
	{
		Name: "audit_log", Server: true, MayBeEmpty: true,
		Help: "`file`, or stdout, for a line about each guarded request and each admin action",
	},

	{
		Name: "format", Default: "django",
		Help: "token `format`: django, itsdangerous, jwt, laravel, rails, opaque, idempotency-key or webhook",
	},
	{Name: "secret", ForSignedLinks: true, OfFormat: true, MayBeEmpty: true},
	{
		Name: "secret_file", ForSignedLinks: true, OfFormat: true, MayBeEmpty: true,
		Help: "`file` that holds the signing secret",
	},
	{Name: "fallback_secrets", ForSignedLinks: true, OfFormat: true, List: true, MayBeEmpty: true},
	{
		Name: "fallback_secrets_file", ForSignedLinks: true, OfFormat: true, MayBeEmpty: true,
		Help: "`file` that holds one older secret on each line",
	},
	{Name: "salt", OfFormat: true, Help: "the `salt` that the application signs with"},
	{Name: "algorithm", OfFormat: true, Help: "`name` of the signing algorithm"},
	{Name: "separator", OfFormat: true, Help: "`text` between the parts of a token"},
	{Name: "key_derivation", OfFormat: true, Help: "`name` of the way in which itsdangerous or Rails derives its key"},
	{
		Name: "public_key_file", OfFormat: true, MayBeEmpty: true,
		Help: "`file` of a JWT issuer's public keys, as PEM or a JWK set",
	},
	{
		Name: "jwks_url", OfFormat: true, MayBeEmpty: true,
		Help: "`URL` of a JWT issuer's public keys, in place of a file",
	},
	{
		Name: "base_url", OfFormat: true, MayBeEmpty: true,
		Help: "`URL` with the scheme and host that Laravel signs; unset, its URLs are signed as relative",
	},
	{
		Name: "ignore_params", OfFormat: true, List: true, MayBeEmpty: true,
		Help: "`names` of parameters that may be added to a Laravel URL after it was signed, such as utm_*",
	},
	{Name: "purpose", OfFormat: true, MayBeEmpty: true, Help: "`purpose` that a Rails token must have"},
	{Name: "issuer", OfFormat: true, MayBeEmpty: true, Help: "`iss` that a JWT must have"},
	{Name: "audience", OfFormat: true, MayBeEmpty: true, Help: "`aud` that a JWT must have"},
	{Name: "payload", OfFormat: true, Default: "json", Help: "`kind` of payload: json or text"},
	{
		Name: "id_from", OfFormat: true, Default: "token",
		Help: "`part` that tells one token from another: token, or payload to leave out its date",
	},
	{Name: "token_pattern", OfFormat: true, Help: "regular `expression` that the whole of an opaque token must match"},
	{
		Name: "sender", OfFormat: true,
		Help: "`service` that signs a webhook: standard, stripe, github, shopify or slack",
	},
	{
		Name: "max_age", ForSignedLinks: true, Default: "30m",
		Help: "`time` for which a token is valid, such as 90s, 10m, 2h or 3d",
	},
	{Name: "clock_skew", Default: "2s", Help: "`time` by which clocks may disagree"},
	{
		Name: "subject_field", ForSignedLinks: true,
		Help: "payload `field` that says whose token it is (default: user_id, or sub for a JWT)",
	},
	{
		Name: "enforce", Default: "true",
		Help: "`true`, or false for a trial, in which the proxy and forward auth let every request through",
	},
	{
		Name: "paths", List: true, MayBeEmpty: true,
		Help: "`patterns` of the paths that need a token, such as /reset/ or /files/{name...}",
	},
	{Name: "except_paths", List: true, MayBeEmpty: true, Help: "`paths` inside paths that need no token"},
	{
		Name: "token_from", ForSignedLinks: true, List: true, Default: "query:token,bearer",
		Help: "`places` where a client's request carries the token",
	},
	{Name: "caller_from", List: true, Help: "`places` that together say who has sent an idempotency key, or none"},
	{
		Name: "on_missing", Default: "refuse",
		Help: "`action` on a request that has no opaque token or idempotency key: refuse or pass",
	},
	{Name: "max_body", Default: "1MiB", Help: "largest `size` of a body that the proxy reads before it decides"},
	{
		Name: "allow_origins", List: true, MayBeEmpty: true,
		Help: "`origins` whose scripts may read oncegate's own answers, such as https://app.example.com",
	},
	{
		Name: "spend_on", ForSignedLinks: true, Default: "request",
		Help: "`moment` at which a gateway spends a token: request, confirm or submit",
	},
	{Name: "on_head", Default: "refuse", Help: "`action` on a HEAD request: refuse, or pass it and spend nothing"},
	{
		Name: "release_on", ForSignedLinks: true, List: true, MayBeEmpty: true,
		Help: "`answers` of the application that undo a use: " +
			"a status, a class such as 5xx, redirect, redirect:PATH, asked or always",
	},
	{
		Name: "max_releases", ForSignedLinks: true, Default: "10",
		Help: "`number` of times that one token can be released",
	},
	{Name: "max_wait", Default: "10s", Help: "longest `time` that a repeat waits in the proxy for a running use"},
	{Name: "keep_answer", Default: "30s", Help: "`time` for which an answer is kept for a browser that missed it"},
	{Name: "max_answer", Default: "1MiB", Help: "largest `size` of an answer that is kept"},
	{Name: "max_uses", ForSignedLinks: true, Default: "1", Help: "`number` of times that a token passes"},
	{
		Name: "reuse_window", ForSignedLinks: true, Default: "0",
		Help: "`time` after the first use in which repeats pass too",
	},
	{
		Name: "path_field", ForSignedLinks: true, MayBeEmpty: true,
		Help: "payload `field` that must equal the request's path",
	},
	{
		Name: "method_field", ForSignedLinks: true, MayBeEmpty: true,
		Help: "payload `field` that must equal the request's method",
	},
	{Name: "help_url", MayBeEmpty: true, Help: "`URL` where a person gets a new link, for the refusal pages"},
	{Name: "pages_dir", MayBeEmpty: true, Help: "`folder` of templates that replace the built-in pages"},
	{Name: "store", Help: "`URL` of the store (default: SQLite in the state folder)"},
	{Name: "store_ca_file", MayBeEmpty: true, Help: "PEM `file` of the authority that signed the store's certificate"},
	{
		Name: "max_stored",
		Help: "`size` that one sidecar may keep in the store for a policy (default: 1GiB for keys and webhooks, " +
			"and 64MiB for opaque)",
	},
	{Name: "store_timeout", Default: "1s", Help: "longest `time` that a request waits for the store"},
	{Name: "key_prefix", Default: "used_token:", Help: "`text` that every Redis key starts with"},
	{
		Name: "on_loss", ForSignedLinks: true, Default: "refuse",
		Help: "`action` on older tokens after the store loses data: refuse or allow",
	},
	{
		Name: "trust_empty_store", Default: "true",
		Help: "`true` or false: whether an empty store with no record of use is new",
	},
	{
		Name: "mode", ForSignedLinks: true, Default: "blacklist",
		Help: "`method`: blacklist, or registry for a row for each token",
	},
	{
		Name: "registry_table", ForSignedLinks: true, MayBeEmpty: true,
		Help: "`name` of the application's table of nonces",
	},
	{
		Name: "history", ForSignedLinks: true, Default: "30d",
		Help: "`time` for which a SQL store keeps a record after its token expires",
	},
}

const envPrefix = "ONCEGATE_"

// ConfigEnv names the configuration file.
const ConfigEnv = envPrefix + "CONFIG"

// ConfigPath is the file that the flag or the variable names, and "" if there is none.
func ConfigPath(flags *pflag.FlagSet) string {
	if flags.Changed("config") {
		path, _ := flags.GetString("config")
		return path
	}
	return os.Getenv(ConfigEnv)
}

// Env is the key's environment variable.
func (k Key) Env() string { return envPrefix + strings.ToUpper(k.Name) }

// Flag is the key's flag, without its dashes.
func (k Key) Flag() string { return strings.ReplaceAll(k.Name, "_", "-") }

func find(name string) (Key, bool) {
	for _, key := range Keys {
		if key.Name == name {
			return key, true
		}
	}
	return Key{}, false
}

// nearest finds the name that takes the fewest edits to reach.
func nearest(typed string, others ...string) (name string, edits int) {
	for _, key := range Keys {
		others = append(others, key.Name)
	}
	typed = strings.ToLower(typed)
	for _, other := range others {
		distance := levenshtein.ComputeDistance(typed, other)
		if strings.HasPrefix(typed, other+"_") { // secret_key, store_url
			distance = min(distance, 2)
		}
		if name == "" || distance < edits {
			name, edits = other, distance
		}
	}
	return name, edits
}

// What Kubernetes injects for a Service whose name starts with "oncegate".
var serviceLink = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT(_\w+)?|PORT(_\d+_\w+)?)$`)

// CheckEnvironment reports the ONCEGATE_ variables that set nothing. A near miss is a fault.
// Any other may belong to a program that shares the environment, and is only a warning.
func CheckEnvironment(report *Report) {
	for _, entry := range os.Environ() {
		variable, _, _ := strings.Cut(entry, "=")
		name, ours := strings.CutPrefix(variable, envPrefix)
		if !ours || serviceLink.MatchString(variable) {
			continue
		}
		near, edits := nearest(name, "config")
		meant := (Key{Name: near}).Env()
		switch {
		case variable == meant:
		case edits <= 2:
			report.Fault(variable, "unknown variable; did you mean %s, for %s?", meant, near)
		default:
			report.Warn(variable, "is not a setting, and has no effect")
		}
	}
}
