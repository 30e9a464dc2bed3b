package redisstore

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
)

// Address is a parsed store URL.
type Address struct {
	scheme             string
	host               string // host:port, or a socket's path
	db                 int
	username, password string
}

// ParseAddress reads a redis:// URL. Its errors quote no part of it: in a URL that is
// wrong, any part may be the password.
func ParseAddress(raw string) (Address, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || strings.Contains(raw, "#") {
		return Address{}, errors.New("is not redis://[USER:PASSWORD@]HOST[:PORT][/DB]; percent-encode any of /?#%@ in the password")
	}
	if u.RawQuery != "" {
		return Address{}, errors.New("takes no ?options; store_timeout sets the timeout")
	}
	a := Address{scheme: u.Scheme, host: net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "6379")), username: u.User.Username()}
	a.password, _ = u.User.Password()
	if a.db, err = strconv.Atoi(cmp.Or(strings.Trim(u.Path, "/"), "0")); err != nil || a.db < 0 {
		return Address{}, errors.New("must end in a database number, such as /0")
	}
	return a, nil
}

// String names the store without its credentials.
func (a Address) String() string {
	return fmt.Sprintf("%s://%s/%d", a.scheme, a.host, a.db)
}

// Passwords lists what must be kept out of messages.
func (a Address) Passwords() []string { return []string{a.password} }
