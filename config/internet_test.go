package config_test

import (
	"crypto/x509"
	"fmt"
	"testing"

	"switchboard/config"
	. "switchboard/internal/testkit"
)

const alone = `[builtin]
enabled = true
[http]
listen = :80
[acme]
domains = chat.example.org
[mcu]
type = builtin
[turn]
type = builtin
secret = 0f1e2d3c4b5a69788796a5b4
`

func loadAlone(t *testing.T, lines string) (*config.Config, error) {
	return config.Load(File(t, "server.conf", alone+lines), nil)
}

func TestDomainGivesTheRestItsDefaults(t *testing.T) {
	for lines, want := range map[string]string{
		"": "[:443] true https://chat.example.org data/certificates [stun:chat.example.org:3478] " +
			"[turn:chat.example.org:3478?transport=udp turn:chat.example.org:443?transport=tcp turns:chat.example.org:443?transport=tcp]",
		"listen = off\n[https]\nlisten = :8443\n[http]\nlisten = 127.0.0.1:8080\n[builtin]\ndata = /srv/chat": "[:8443] false https://chat.example.org:8443 /srv/chat/certificates [] " +
			"[turn:chat.example.org:8443?transport=tcp turns:chat.example.org:8443?transport=tcp]",
		"listen = off\n[https]\nlisten = :8443\n[builtin]\nurl = https://chat.example.org": "turns:chat.example.org:443?",
		"servers = turn:other.example.org":                                                 "data/certificates [] [turn:other.example.org]",
		"[http]\nredirect = no":                                                            "[:443] false",
		"[acme]\ndomains =\n[turn]\npublicaddress = 2001:db8::7":                           "[turn:[2001:db8::7]:3478?transport=udp turn:[2001:db8::7]:3478?transport=tcp]",
	} {
		got, err := loadAlone(t, lines)
		if err != nil {
			t.Fatal(lines, err)
		}
		HasText(t, fmt.Sprintln(got.HTTPS.Addresses, got.HTTP.Redirect, got.Builtin.URL, got.ACME.Folder, got.Builtin.STUN, got.Builtin.TURN), want)
	}
}

func TestTURNOverTLSBesideAReverseProxy(t *testing.T) {
	certificate, key := CertificateWith(func(c *x509.Certificate) { c.DNSNames = []string{"turn.example.org"} })
	got := Must(loadAlone(t, fmt.Sprintf("[acme]\ndomains =\n[builtin]\nurl = https://chat.example.org\n[https]\nlisten = :5349\ncertificate = %s\nkey = %s",
		File(t, "c.pem", certificate), File(t, "k.pem", key))))
	HasText(t, fmt.Sprint(got.Builtin.TURN), "turn:turn.example.org:5349?transport=tcp turns:turn.example.org:5349?transport=tcp")
}

func TestServerWithoutAProxyTrustsNoPrivateRange(t *testing.T) {
	for lines, want := range map[string]string{"": "[127.0.0.0/8 ::1/128]", "[app]\ntrustedproxies = 10.0.0.7": "[10.0.0.7/32]", "[acme]\ndomains =": "::1/128 10.0.0.0/8"} {
		HasText(t, fmt.Sprint(Must(loadAlone(t, lines)).TrustedProxies), want)
	}
}

func TestInternetKeysAsPeopleTypeThem(t *testing.T) {
	got, err := loadAlone(t, `relay = Public
relayports = 50000 – 50100
allowedpeers = ::ffff:10.0.0.0/104, ::ffff:192.168.1.5
listen = 0.0.0.0
[acme]
domains = HTTPS://Chat.Example.org/, chat.example.org. bücher.example:443
email = mailto:Admin <admin@example.org>`)
	relay := got.TURNServer
	HasText(t, fmt.Sprintln(err, got.Warnings, got.ACME.Domains, got.ACME.Email, relay.Public, relay.FirstPort, relay.LastPort, relay.AllowedPeers, relay.Listen),
		"<nil> [] [chat.example.org xn--bcher-kva.example] admin@example.org true 50000 50100 [10.0.0.0/8 192.168.1.5/32] 0.0.0.0:3478")
}

const clustered = "\n[nats]\nurl = nats://127.0.0.1\n[redis]\nurl = redis://127.0.0.1\n[builtin]\ndatabase = postgres://db/chat"

func TestSlipsInTheInternetKeysAreNamed(t *testing.T) {
	for lines, want := range map[string]string{
		"[acme]\ndomains = *.example.org":         "without a port or a wildcard",
		"[acme]\ndomains = 203.0.113.7":           "no name that a certificate",
		"[acme]\ndomains = localhost":             "full host names",
		"[acme]\ndomains = chat.example.org:8443": "without a port",
		"[acme]\ndomains = \"chat.example.org\"":  "remove the quotes",
		"[acme]\ndomains = ,":                     "has no name",
		"[acme]\ndirectory = letsencrypt":         "remove it for Let's Encrypt",
		"[acme]\nemail = admin":                   "no email address",
		"[https]\ncertificate = c.pem":            "are both set",
		"[acme]\ndomains =\n[http]\nredirect = 1": "no HTTPS port",
		clustered:                                 "[acme] secret is needed in a cluster",
		"type = coturn":                           "name another TURN server in servers",
		"secret =":                                "has no secret beside it",
		"relay = true":                            "neither media nor public",
		"relayports = 50000":                      "no range of ports",
		"relayports = 60000-50000":                "no range of ports",
		"allowedpeers = janus":                    "no IP address or range",
		"publicaddress = 203.0.113.7:3478":        "without a port",
		"listen = 3480":                           "Chrome would never connect",
		"[mcu]\npublicaddress = 203.0.113.7:3478": "Chrome would never connect",
		"listen = off\n[acme]\ndomains =":         "no HTTPS port to share",
		"[mcu]\ntype =":                           "relay = public",
		"[mcu]\ntype = janus\nurl = ws://janus":   "the addresses that Janus offers",
		"[limits]\nidlememory = 192":              "1MiB or more",
		"[limits]\nconnections = many":            "whole number",
	} {
		_, err := loadAlone(t, lines)
		HasText(t, fmt.Sprint(err), "server.conf", want)
	}
	for lines, want := range map[string]string{
		"allowedpeers = 0.0.0.0/0":                          "set relay = public",
		"allowedpeers = 127.0.0.1":                          "not the one in [mcu] url",
		"static-auth-secret = x":                            "nearest is [turn] secret",
		"min-port = 50000":                                  "nearest is [turn] relayports",
		"type =\nrelay = public":                            "set [turn] type = builtin",
		"[acme]\ndomains =\nemail = admin@example.org":      "no effect without domains",
		"[acme]\ndomain = chat.example.org":                 "nearest is [acme] domains",
		"[acme]\ndomains =":                                 "no name that the page could be given",
		"[builtin]\nurl = http://chat.example.org":          "does not lead to HTTPS",
		"[acme]\nsecret = 1a2b3c4d5e6f708192a3" + clustered: "other nodes",
	} {
		got, err := loadAlone(t, lines)
		HasText(t, fmt.Sprint(got.Warnings, err), want, "] <nil>")
	}
}
