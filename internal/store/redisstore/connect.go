package redisstore

import (
	"crypto/tls"
	"crypto/x509"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// go-redis would print each failed dial. Its errors reach the caller, who logs them.
func init() { logging.Disable() }

func (s *setup) clientOptions() *redis.UniversalOptions {
	a := s.address
	options := &redis.UniversalOptions{
		Addrs: strings.Split(a.hosts, ","), DB: a.db, MasterName: a.master,
		// Without AuthEmptyPassword, a user with no password would silently be the default user.
		Username: a.username, Password: a.password, AuthEmptyPassword: true,
		SentinelUsername: a.sentinelUsername, SentinelPassword: a.sentinelPassword, SentinelAuthEmptyPassword: true,
		// go-redis ignores a caller's deadline unless told. Its own background calls have no caller.
		ContextTimeoutEnabled: true, DialTimeout: s.Timeout, ReadTimeout: s.Timeout, WriteTimeout: s.Timeout,
		// A second try replaces a connection that broke while idle. More would only delay the 503.
		MaxRetries: 2, DialerRetries: 1,
		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if a.UsesTLS() {
		options.TLSConfig = &tls.Config{MinVersion: tls.VersionTLS12}
		if s.CAPEM != "" {
			options.TLSConfig.RootCAs = x509.NewCertPool()
			options.TLSConfig.RootCAs.AppendCertsFromPEM([]byte(s.CAPEM))
		}
	}
	return options
}

// connectToMaster connects to a plain Redis, or to the master that Sentinel names.
func (s *setup) connectToMaster() *redis.Client {
	if s.address.isSentinel() {
		return redis.NewFailoverClient(s.clientOptions().Failover())
	}
	options := s.clientOptions().Simple()
	if s.address.scheme == "unix" {
		options.Network = "unix"
	}
	return redis.NewClient(options)
}
