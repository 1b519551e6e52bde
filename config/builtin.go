package config

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
)

// BuiltinID is the built-in backend's name among the backends.
const BuiltinID = "builtin"

// Builtin is the [builtin] section, with what it uses of [turn] and [admin].
type Builtin struct {
	Enabled bool
	URL     *url.URL // without a slash at the end; nil if unset
	Storage
	// PushOAEP is whether pushes are encrypted with OAEP, and not PKCS #1 v1.5.
	PushOAEP bool

	// Signaling is another server's URL, with the Secret that it shares.
	Signaling, Secret string

	// Peers are the servers that files may be shared with.
	Peers []string

	STUN, TURN    []string
	AdminPassword string
}

// Storage is where a database is.
type Storage struct {
	Data     string
	Database string // a PostgreSQL URL, or empty for SQLite
	Where    string // This is the place of the setting, for a Problem.
}

func readStorage(s *settings, section string) Storage {
	data, database := s.get(section, "data"), s.get(section, "database")
	storage := Storage{Data: cmp.Or(data.text(), "data"), Database: database.text(), Where: data.where}
	if isQuoted(storage.Data) {
		data.fail("is in quotes", "remove the quotes")
	}
	if storage.Database != "" {
		storage.Where = database.where
		checkServiceURL(database, storage.Database, "postgres://user:password@host/switchboard (or remove it, for SQLite)", "postgres", "postgresql")
	}
	return storage
}

func readBuiltin(s *settings) Builtin {
	get := func(key string) value { return s.get("builtin", key) }
	enabled, signaling, turn := get("enabled"), get("signaling"), s.get("turn", "servers")
	b := Builtin{
		Enabled: enabled.boolean() || (enabled.raw == "" && s.path == "" && !namesBackends(s)),
		URL:     baseURL(get("url")), Storage: readStorage(s, "builtin"), PushOAEP: readPushPadding(s),
		Secret: get("secret").secret(), STUN: iceURLs(get("stun"), "stun"), AdminPassword: s.get("admin", "password").secret(),
	}
	if b.AdminPassword != "" && len(b.AdminPassword) < 8 {
		s.get("admin", "password").warn("is short enough to be guessed", "use 8 characters or more")
	}
	peers := get("peers")
	for _, item := range peers.list() {
		if peer := webAddress(peers, item); peer != nil {
			b.Peers = append(b.Peers, peer.String())
		}
	}
	if server := baseURL(signaling); server != nil {
		b.Signaling = server.String()
		if b.Secret == "" || b.URL == nil {
			signaling.fail("needs url and secret beside it", "set both to what that server has for this backend")
		}
	}
	if !b.Enabled {
		warnOfIdle(s, enabled)
		return Builtin{}
	}
	b.TURN = iceURLs(turn, "turn")
	return b
}

func warnOfIdle(s *settings, enabled value) {
	for _, key := range []string{"url", "data", "database"} {
		holdsCertificates := key == "data" && s.get("acme", "domains").raw != ""
		if v := s.get("builtin", key); v.raw != "" && enabled.raw == "" && !holdsCertificates {
			v.warn("has no effect, since the built-in backend is off", "set [builtin] enabled = true")
		}
	}
}

func namesBackends(s *settings) bool {
	return slices.ContainsFunc([]string{"backends", "allowed", "allowall"}, func(key string) bool { return s.get("backend", key).raw != "" })
}

func baseURL(v value) *url.URL { return webAddress(v, v.text()) }

func webAddress(v value, text string) *url.URL {
	if text == "" {
		return nil
	}
	u, err := url.Parse(strings.TrimRight(text, "/"))
	if err != nil || u.Hostname() == "" || (u.Scheme != "http" && u.Scheme != "https") || u.User != nil || u.RawQuery != "" || u.Fragment != "" {
		v.fail("is no web address", v.cureFor(text, "write only the scheme, host, port and path, as in https://chat.example.org"))
		return nil
	}
	u.Host = strings.ToLower(u.Host)
	return u
}

// iceURLs also takes a bare host:port, and the // that browsers refuse.
func iceURLs(v value, scheme string) (urls []string) {
	for _, item := range v.list() {
		kind, address, _ := strings.Cut(strings.Replace(item, "://", ":", 1), ":")
		kind = strings.ToLower(kind)
		if kind != scheme && kind != scheme+"s" {
			kind, address = scheme, item
		}
		if u, err := url.Parse("//" + address); err != nil || u.Hostname() == "" || u.Path != "" || u.User != nil || strings.ContainsAny(item, `"'`) {
			v.fail("has "+v.quote(item)+", which is no server", v.cureFor(item, "write them as in "+scheme+":example.org:3478"))
			return nil
		}
		urls = append(urls, kind+":"+address)
	}
	return urls
}
