package config

import (
	"fmt"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"
)

// Media is the [mcu] section.
type Media struct {
	// Builtin is set for the built-in media server, and URL for Janus. With neither, calls run directly between the participants.
	Builtin *MediaPort
	URL     string
	// APISecret and AdminKey are Janus's api_secret and its videoroom's admin_key, if it has them.
	APISecret, AdminKey string
	MediaLimits
}

// MediaLimits is the part of [mcu] that a reload changes, with [app] allowsubscribeany.
type MediaLimits struct {
	MaxStreamBitrate, MaxScreenBitrate   int
	Timeout                              time.Duration
	AllowedCandidates, BlockedCandidates []netip.Prefix
	SubscribeAny                         bool
}

// TURN is the [turn] section, as the REST endpoint serves it.
type TURN struct {
	APIKey, Secret string
	Servers        []string
}

func readMedia(s *settings) Media {
	get := func(key string) value { return s.get("mcu", key) }
	kind, address, anyone := get("type"), get("url"), s.get("app", "allowsubscribeany")
	m := Media{URL: address.text(), MediaLimits: MediaLimits{
		MaxStreamBitrate: get("maxstreambitrate").number(), MaxScreenBitrate: get("maxscreenbitrate").number(), Timeout: get("timeout").duration(),
		AllowedCandidates: get("allowedcandidates").networks(), BlockedCandidates: get("blockedcandidates").networks(), SubscribeAny: anyone.boolean(),
	}}
	m.APISecret, m.AdminKey = get("apisecret").secret(), get("adminkey").secret()
	kindName := strings.ToLower(kind.text())
	m.Builtin = readMediaPort(s, kindName == "builtin")
	switch u, err := url.Parse(m.URL); {
	case m.Builtin != nil:
		if m.URL != "" {
			address.warn("has no effect with type = builtin", "remove it, or write type = janus")
		}
		m.URL = ""
	case kind.raw != "" && kindName != "janus":
		kind.fail(fmt.Sprintf("= %.20s is not supported", firstLine(kind.raw)), kind.cureFor(kind.raw, "write builtin, or write janus with the url of one Janus"))
	case m.URL == "":
	case err != nil || u.Hostname() == "" || (u.Scheme != "ws" && u.Scheme != "wss") || u.User != nil:
		address.fail("is no WebSocket address", address.cureFor(m.URL, "write that of Janus's WebSocket transport, such as ws://127.0.0.1:8188"))
	}
	if m.SubscribeAny && (m.URL != "" || m.Builtin != nil) {
		anyone.warn("lets every session watch any other of its backend", "remove it, except in development")
	}
	for key, bitrate := range map[string]int{"maxstreambitrate": m.MaxStreamBitrate, "maxscreenbitrate": m.MaxScreenBitrate} {
		if m.Builtin != nil && bitrate > 0 && bitrate < 30_000 {
			get(key).warn("is too low for any video", "write bits per second, such as 1000000")
		}
	}
	if len(m.AllowedCandidates) > 0 && len(m.BlockedCandidates) == 0 {
		get("allowedcandidates").warn("has no effect: it only makes exceptions to blockedcandidates", "to allow nothing else, set blockedcandidates = 0.0.0.0/0, ::/0")
	}
	return m
}

var hasICEScheme = regexp.MustCompile(`(?i)^(turn|stun)s?:`)

func readTURN(s *settings, withBuiltin bool) TURN {
	servers := s.get("turn", "servers")
	t := TURN{APIKey: s.get("turn", "apikey").secret(), Secret: s.get("turn", "secret").secret(), Servers: servers.list()}
	for i, server := range t.Servers {
		if strings.ContainsAny(server, `"'`) {
			servers.warn("has quotes, so Janus would skip that server", "remove the quotes")
			break
		} else if !hasICEScheme.MatchString(server) {
			t.Servers[i] = "turn:" + server // Janus would skip a bare host:port.
		}
	}
	switch {
	case len(t.Servers) == 0:
	case t.Secret == "":
		servers.fail("has no secret beside it", "set [turn] secret to the TURN server's static-auth-secret")
	case t.APIKey == "" && !withBuiltin:
		servers.warn("has no effect without apikey", "set [turn] apikey to Janus's turn_rest_api_key")
	}
	return t
}
