package push

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"switchboard/internal/account"
	"switchboard/internal/database"
	"switchboard/internal/netguard"
	"switchboard/ocs"
)

const (
	maxProxyURL       = 256
	maxDevicesPerUser = 20 // those used longest ago make way
)

var (
	pushTokenHash = regexp.MustCompile(`^[0-9a-f]{128}$`)
	talkApp       = regexp.MustCompile(`^Mozilla/5\.0 \((Android|iOS)\) .*-Talk v`)
	plainProxy    = regexp.MustCompile(`^http://(localhost|[^/:]+\.(internal|local))(:\d+)?/`)
)

type device struct {
	identifier, publicKey, pushTokenHash, proxy string
	talk                                        bool
}

func (d *device) fields() []any {
	return []any{&d.identifier, &d.publicKey, &d.pushTokenHash, &d.proxy, &d.talk}
}

func invalid(code, message string) error {
	return &ocs.Error{Code: http.StatusBadRequest, Message: message, Data: map[string]string{"message": code}}
}

func errNoToken() error {
	return invalid("INVALID_SESSION_TOKEN", "A device signs in with an app password, not with the account's own.")
}

func (s *Service) readDevice(r *ocs.Request) (device, error) {
	proxy := r.String("proxyServer")
	d := device{pushTokenHash: r.String("pushTokenHash"), proxy: strings.TrimRight(proxy, "/"), talk: talkApp.MatchString(r.HTTP.UserAgent())}
	if !pushTokenHash.MatchString(d.pushTokenHash) {
		return d, invalid("INVALID_PUSHTOKEN_HASH", `"pushTokenHash" must be a SHA-512 hash, as 128 hex digits in lower case.`)
	}
	key, err := parseDeviceKey(r.String("devicePublicKey"))
	if err != nil {
		return d, invalid("INVALID_DEVICE_KEY", `"devicePublicKey" must be an RSA-2048 key, as PEM that begins with BEGIN PUBLIC KEY, in lines of 64 characters that end in LF.`)
	}
	d.publicKey = publicPEM(key)
	if fault := s.faultOfProxy(proxy); fault != "" {
		return d, invalid("INVALID_PROXY_SERVER", `"proxyServer" `+fault+".")
	}
	if r.Login.TokenHash == "" {
		return d, errNoToken()
	}
	return d, nil
}

func (s *Service) faultOfProxy(address string) string {
	switch u, err := url.Parse(address); {
	case s.config.Trusted[strings.TrimRight(address, "/")] != nil:
	case err != nil || len(address) > maxProxyURL || u.Hostname() == "" || u.User != nil || strings.ContainsAny(address, "?# "):
		return "must be a URL of at most 256 bytes, without a user, a query or a fragment"
	case u.Scheme != "https" && !plainProxy.MatchString(address):
		return "must begin with https://"
	case !s.config.AllowPrivate && netguard.IsPrivateHost(u.Hostname()):
		return "is at a private address, which needs [app] allowprivate"
	}
	return ""
}

func (s *Service) registerDevice(r *ocs.Request) (reply ocs.Reply, err error) {
	d, err := s.readDevice(r)
	if err != nil {
		return reply, err
	}
	key, err := s.userKey(r.Context(), r.Login.ID)
	if err != nil {
		return reply, err
	}
	var preimage []byte
	if err := s.db.Write(r.Context(), func(q *database.Queries) error {
		q.Exec(q.Locking(`SELECT user_id FROM user_keys WHERE user_id = $1`), r.Login.ID) // one user's registrations take turns
		number := account.TokenNumber(q, r.Login)
		if number == 0 {
			return errNoToken()
		}
		d.identifier, preimage = identify(cloudID(r.Login.ID, r.BaseURL()), number)
		if saveDevice(q, r.Login, d) {
			reply.Code = http.StatusCreated
		}
		return nil
	}); err != nil {
		return reply, err
	}
	signature, err := sign(key, preimage)
	reply.Data = map[string]string{"publicKey": publicPEM(&key.PublicKey), "deviceIdentifier": d.identifier, "signature": signature}
	return reply, err
}

func saveDevice(q *database.Queries, login *account.Login, d device) (changed bool) {
	known := database.One(q, (*device).fields, `SELECT identifier, public_key, push_token_hash, proxy, talk FROM devices WHERE token_hash = $1`, login.TokenHash)
	if known != nil && *known == d {
		return false
	}
	q.Exec(`INSERT INTO push_proxies (url) VALUES ($1) ON CONFLICT DO NOTHING`, d.proxy)
	id := database.Value[int64](q, `INSERT INTO devices (user_id, token_hash, identifier, public_key, push_token_hash, proxy, talk)
		VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (token_hash) DO UPDATE
		SET identifier = $3, public_key = $4, push_token_hash = $5, proxy = $6, talk = $7 RETURNING id`,
		login.ID, login.TokenHash, d.identifier, d.publicKey, d.pushTokenHash, d.proxy, d.talk)
	q.Exec(`UPDATE push_queue SET proxy = $2 WHERE device_id = $1`, id, d.proxy)
	q.Exec(`DELETE FROM devices WHERE user_id = $1 AND id <> $2 AND id NOT IN (SELECT d.id FROM devices d JOIN tokens t ON t.hash = d.token_hash
		WHERE d.user_id = $1 AND d.push_token_hash <> $3 ORDER BY t.used DESC, d.id DESC LIMIT $4)`, login.ID, id, d.pushTokenHash, maxDevicesPerUser-1)
	return true
}

func (s *Service) removeDevice(r *ocs.Request) (reply ocs.Reply, err error) {
	if r.Login.TokenHash == "" {
		return reply, errNoToken()
	}
	err = s.db.Write(r.Context(), func(q *database.Queries) error {
		if database.Value[int64](q, `DELETE FROM devices WHERE token_hash = $1 RETURNING id`, r.Login.TokenHash) != 0 {
			reply.Code = http.StatusAccepted
		}
		return nil
	})
	return reply, err
}
