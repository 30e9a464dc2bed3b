package redisstore

import (
	"crypto/tls"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// go-redis would print each failed dial. Its errors reach the caller, who logs them.
func init() { logging.Disable() }

func (o *Options) client() *redis.UniversalOptions {
	a := o.Address
	options := &redis.UniversalOptions{
		Addrs: strings.Split(a.hosts, ","), DB: a.db, MasterName: a.master,
		// Without AuthEmptyPassword, a user with no password would silently be the default user.
		Username: a.username, Password: a.password, AuthEmptyPassword: true,
		SentinelUsername: a.sentinelUsername, SentinelPassword: a.sentinelPassword, SentinelAuthEmptyPassword: true,
		// go-redis ignores a caller's deadline unless told. Its own background calls have no caller.
		ContextTimeoutEnabled: true, DialTimeout: o.Timeout, ReadTimeout: o.Timeout, WriteTimeout: o.Timeout,
		// A second try replaces a connection that broke while idle. More would only delay the 503.
		MaxRetries: 2, DialerRetries: 1,
		Protocol: 2, DisableIdentity: true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if a.UsesTLS() {
		options.TLSConfig = &tls.Config{RootCAs: o.RootCAs, MinVersion: tls.VersionTLS12}
	}
	return options
}

// singleMaster connects to a plain Redis, or to the master that Sentinel names.
func (o *Options) singleMaster() *redis.Client {
	if o.Address.isSentinel() {
		return redis.NewFailoverClient(o.client().Failover())
	}
	options := o.client().Simple()
	if o.Address.scheme == "unix" {
		options.Network = "unix"
	}
	return redis.NewClient(options)
}
