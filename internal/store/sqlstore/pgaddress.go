package sqlstore

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// PostgresAddress is a parsed store URL.
type PostgresAddress struct {
	url, label, password string
	// Schema holds the user and the options, since either can choose the schema.
	// The default search path starts with the schema that is named after the user.
	Schema string
}

var (
	// pgx ends the password at the first @, wherever that is, and the rest would show as the host.
	strayAt = regexp.MustCompile(
		`//[^/?#]*[/#][^?]*@|//[^/?#@]*\?[^=]*@|^[^/]*//[^/?]*@[^/?]*@|^[^/]*//[^/@]*\?[^/]*@`,
	)
	verifyingMode = regexp.MustCompile(`[?&]sslmode=verify-`)
)

// ParsePostgres reads a postgres:// URL. With a caFile, it wants TLS and a certificate from that authority.
func ParsePostgres(raw, caFile string) (PostgresAddress, error) {
	if caFile != "" {
		extra := url.Values{"sslrootcert": {caFile}}
		if !strings.Contains(raw, "sslmode=") {
			extra.Set("sslmode", "verify-full")
		} else if !verifyingMode.MatchString(raw) {
			return PostgresAddress{}, errors.New(
				"has an sslmode that would not check the certificate against store_ca_file; remove it",
			)
		}
		separator := "?"
		if strings.Contains(raw, "?") {
			separator = "&"
		}
		raw += separator + strings.ReplaceAll(extra.Encode(), "+", "%20")
	}
	// pgx's errors quote the URL, and in one that is wrong, any part may be the password.
	config, err := pgxpool.ParseConfig(raw)
	if err != nil || strayAt.MatchString(raw) {
		return PostgresAddress{}, errors.New(
			"is not postgres://[USER:PASSWORD@]HOST[:PORT]/DATABASE[?OPTIONS] with options that libpq knows, " +
				"or names a file that cannot be read; percent-encode any of /?#%@ in the password",
		)
	}
	c := config.ConnConfig
	err = applyLibpqOptions(c)
	if err != nil {
		return PostgresAddress{}, err
	}
	label := fmt.Sprintf(
		"postgres://%s/%s",
		net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))), cmp.Or(c.Database, c.User),
	)
	path := c.RuntimeParams["search_path"]
	if path != "" {
		label += "?search_path=" + path
	}
	return PostgresAddress{
		url:      raw,
		label:    label,
		password: c.Password,
		Schema:   c.User + " " + c.RuntimeParams["options"],
	}, nil
}

// String names the store without its credentials.
func (a PostgresAddress) String() string { return a.label }

// Passwords lists what must be kept out of messages.
func (a PostgresAddress) Passwords() []string { return []string{a.password} }

// libpq uses these options itself.
// pgx does not know them, and would send them to the server, which refuses the connection.
var libpqOptions = []string{
	"hostaddr",
	"tcp_user_timeout",
	"requirepeer",
	"requiressl",
	"sslcrl",
	"sslcrldir",
	"sslkeylogfile",
	"ssl_min_protocol_version",
	"ssl_max_protocol_version",
	"sslcompression",
	"gssencmode",
	"gsslib",
	"gssdelegation",
	"load_balance_hosts",
	"replication",
	"scram_client_key",
	"scram_server_key",
	"oauth_issuer",
	"oauth_client_id",
	"oauth_client_secret",
	"oauth_scope",
}

// What pgx does in any case.
var sameAsPgx = map[string][]string{
	"gssencmode":               {"disable", "prefer"},
	"sslcompression":           {"0"},
	"gssdelegation":            {"0"},
	"load_balance_hosts":       {"disable"},
	"ssl_min_protocol_version": {"TLSv1.2"},
	"tcp_user_timeout":         {"0"},
}

// applyLibpqOptions carries out those that it can, and names any other.
func applyLibpqOptions(c *pgx.ConnConfig) error {
	take := func(name string) string {
		defer delete(c.RuntimeParams, name)
		return c.RuntimeParams[name]
	}
	for _, name := range libpqOptions {
		value := take(name)
		if value != "" && !slices.Contains(sameAsPgx[name], value) {
			return fmt.Errorf("has the option %s, which oncegate cannot carry out; remove it", name)
		}
	}
	c.RuntimeParams["application_name"] = cmp.Or(
		c.RuntimeParams["application_name"],
		take("fallback_application_name"),
		"oncegate",
	)
	number := map[string]int{}
	defaults := map[string]string{
		"keepalives":          "1",
		"keepalives_idle":     "0",
		"keepalives_interval": "0",
		"keepalives_count":    "0",
	}
	for name, unset := range defaults {
		var err error
		number[name], err = strconv.Atoi(cmp.Or(take(name), unset))
		if err != nil || number[name] < 0 {
			return fmt.Errorf("must have a whole number for the option %s", name)
		}
	}
	c.ConnectTimeout = cmp.Or(c.ConnectTimeout, 5*time.Second)
	c.DialFunc = (&net.Dialer{Timeout: c.ConnectTimeout, KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   number["keepalives"] != 0,
		Count:    number["keepalives_count"],
		Idle:     time.Duration(number["keepalives_idle"]) * time.Second,
		Interval: time.Duration(number["keepalives_interval"]) * time.Second,
	}}).DialContext
	return nil
}
