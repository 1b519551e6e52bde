// Package redisclient connects to one Redis, to Sentinels or to a Redis Cluster.
package redisclient

import (
	"cmp"
	"crypto/tls"
	"errors"
	"net/url"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Config is the [redis] section.
type Config struct {
	URL     string
	Cluster bool
	TLS     *tls.Config
}

// New leaves retrying to its callers, which know what has changed meanwhile.
func New(config Config) (redis.UniversalClient, error) {
	address, err := url.Parse(config.URL)
	if err != nil {
		return nil, errors.New("it cannot be parsed; percent-encode any special characters in the password")
	}
	secure := func(fromURL *tls.Config) *tls.Config {
		settings := cmp.Or(config.TLS, fromURL).Clone()
		if settings != nil {
			// go-redis puts the URL's first host here. Without a name, each host is checked against its own.
			settings.ServerName = ""
		}
		return settings
	}
	noNotifications := &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
	switch query := address.Query(); {
	case query.Has("master_name"):
		options, err := redis.ParseFailoverURL(config.URL)
		if err != nil {
			return nil, err
		}
		if !query.Has("username") && !query.Has("password") { // go-redis shows user:password@ only to the Sentinels
			options.Username, options.Password = options.SentinelUsername, options.SentinelPassword
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		return redis.NewFailoverClient(options), nil
	case config.Cluster || query.Has("addr"):
		options, err := redis.ParseClusterURL(config.URL)
		if err != nil {
			return nil, err
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		options.MaintNotificationsConfig = noNotifications
		return redis.NewClusterClient(options), nil
	default:
		options, err := redis.ParseURL(config.URL)
		if err != nil {
			return nil, err
		}
		options.TLSConfig, options.ContextTimeoutEnabled, options.DialerRetries = secure(options.TLSConfig), true, 1
		options.MaintNotificationsConfig = noNotifications
		return redis.NewClient(options), nil
	}
}
