package config_test

import (
	"strings"
	"testing"

	"switchboard/config"
	. "switchboard/internal/testkit"
)

func TestWhenTheBuiltinBackendIsOn(t *testing.T) {
	for _, c := range []struct {
		file, environ string
		want          bool
	}{
		{"", "", true},
		{"", "SWITCHBOARD_HTTP_LISTEN=:80", true},
		{"", "SWITCHBOARD_BUILTIN_ENABLED=no", false},
		{"", "SWITCHBOARD_BACKEND_ALLOWED=cloud.example SWITCHBOARD_BACKEND_SECRET=s", false},
		{"[http]\nlisten = :80", "", false},
		{"[Builtin]\nEnabled = Yes", "", true},
	} {
		var path string
		if c.file != "" {
			path = File(t, "server.conf", c.file)
		}
		got := Must(config.Load(path, strings.Fields(c.environ)))
		if got.Builtin.Enabled != c.want || (c.want && len(got.Warnings) > 0) {
			t.Errorf("%+v: enabled is %t, with the warnings %v", c, got.Builtin.Enabled, got.Warnings)
		}
	}
}

func TestBuiltinValuesAsPeopleTypeThem(t *testing.T) {
	load := func(lines string) (*config.Config, error) {
		return config.Load(File(t, "server.conf", "[builtin]\nenabled = true\n"+lines), nil)
	}
	got := Must(load("url = HTTPS://Chat.Example/talk/\nstun = a.example:3478, STUN://b.example\n[turn]\nsecret = s\nservers = turns:c.example:443?transport=tcp")).Builtin
	Equal(t, JSON([]any{got.URL.String(), got.STUN, got.TURN}),
		`["https://chat.example/talk",["stun:a.example:3478","stun:b.example"],["turns:c.example:443?transport=tcp"]]`)
	for lines, want := range map[string]string{
		"[backend]\nbackends = builtin":        "[builtin] enabled is enough",
		"peers = https://a.example, b.example": "[builtin] peers is no web address",
		"url = chat.example":                   "as in https://chat.example.org",
		`url = "https://chat.example"`:         "remove the quotes",
		`data = "/var/lib/chat"`:               "remove the quotes",
		"database = mysql://host/chat":         "postgres://",
		"stun = https://a.example":             "stun:example.org:3478",
		"signaling = http://a.example":         "needs url and secret",
		"[turn]\nservers = a.example":          "[turn] secret",
	} {
		if _, err := load(lines); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v, want %q", lines, err, want)
		}
	}
}
