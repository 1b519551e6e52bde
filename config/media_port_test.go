package config_test

import (
	"fmt"
	"testing"

	"switchboard/config"
	. "switchboard/internal/testkit"
)

func loadMedia(t *testing.T, lines string) (*config.Config, error) {
	return config.Load(File(t, "server.conf", "[builtin]\nenabled = true\nurl = https://Talk.example.org\n[mcu]\ntype = Builtin\n"+lines), nil)
}

func TestMediaPortAsPeopleTypeIt(t *testing.T) {
	for text, want := range map[string]string{
		"": "[::]:3480", "5000": "[::]:5000", ":5000": "[::]:5000", "[::]:5000": "[::]:5000", "::": "[::]:3480", "0.0.0.0": "0.0.0.0:3480",
		"192.168.1.5:5000": "192.168.1.5:5000", "fd00::5": "[fd00::5]:3480", "[fd00::5]": "[fd00::5]:3480", "localhost:0": "127.0.0.1:0", "443": "[::]:443",
	} {
		got, err := loadMedia(t, "listen = "+text)
		if err != nil || got.Warnings != nil || got.Media.Builtin.Listen.String() != want {
			t.Errorf("%q: %v, %v, %+v", text, err, got.Warnings, got.Media.Builtin)
		}
	}
	got, err := loadMedia(t, "publicaddress = 203.0.113.7:443, talk.example.org 2001:db8::7 [2001:db8::8]:5000")
	HasText(t, fmt.Sprint(got.Media.Builtin.PublicAddresses, got.HostNames(), got.Warnings, err), "[203.0.113.7:443 talk.example.org 2001:db8::7 [2001:db8::8]:5000] [talk.example.org] [] <nil>")
}

func TestSlipsInTheMediaPortAreNamed(t *testing.T) {
	for lines, want := range map[string]string{
		"listen = talk.example.org:3480":               "a name belongs in publicaddress",
		"listen = 20000-40000":                         "write one port",
		"listen = 3480, 3481":                          "write one port",
		"listen = 70000":                               "is no port of this machine",
		`listen = "3480"`:                              "remove the quotes",
		"publicaddress = https://talk.example.org":     "no address that a client could reach",
		"publicaddress = 203.0.113.7/24":               "no address that a client could reach",
		"publicaddress = 203.0.113":                    "no address that a client could reach",
		"publicaddress = 0.0.0.0":                      "no address that a client could reach",
		"stunserver = a.example b.example":             "write one host",
		"[builtin]\nstun = stun:talk.example.org:3480": "Chrome would never connect",
		"publicaddress = 203.0.113.7:3478\n[turn]\nsecret = 0f1e2d3c4b5a\nservers = turn:203.0.113.7?transport=udp": "Chrome would never connect",
	} {
		_, err := loadMedia(t, lines)
		HasText(t, fmt.Sprint(err), "server.conf", want)
	}
	for lines, want := range map[string]string{
		"port = 3481": "nearest is [mcu] listen", "publicip = 203.0.113.7": "nearest is [mcu] publicaddress", "publicaddress = auto": "set stunserver",
		"maxstreambitrate = 1000": "bits per second", "publicaddress = a.a b.b c.c d.d e.e f.f g.g": "more than the 6",
		"listen = 3478": "Chrome never connects", "listen = 500": "below 1024", "url = ws://127.0.0.1:8188": "has no effect with type = builtin",
		"publicaddress = 203.0.113.7\nstunserver = stun:a.example:3478": "has no effect beside publicaddress",
	} {
		got, err := loadMedia(t, lines)
		HasText(t, fmt.Sprint(got.Warnings, err, got.Media.URL == ""), want, "<nil> true")
	}
	got := load(t, clean+"[mcu]\nurl = ws://127.0.0.1:8188\nlisten = 3480")
	HasText(t, fmt.Sprint(got.Warnings, got.Media.Builtin), "set [mcu] type = builtin", "<nil>")
}
