package config_test

import (
	"fmt"
	"net/netip"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"switchboard/config"
	. "switchboard/internal/testkit"
)

const clean = `[http]
listen = 127.0.0.1:8081 /run/signaling.sock
readtimeout = 5

[app]
debug = true
trustedproxies = 192.0.2.7, 10.1.0.0/16

[clients]
internalsecret = Inner#Secret;é

[backend]
backends = one, two
secret = Common
timeout = 3

[one]
urls = https://one.example, https://uno.example/cloud
secret = First=Secret:1
sessionlimit = 20

[two]
url = http://two.example:8080

[limits]
outbox = 2MiB
hellotimeout = 1500ms
`

const minimal = "[backend]\nbackends = cloud\n[cloud]\nurls = https://cloud.example\nsecret = s3cret\n"

func load(t *testing.T, content string, environ ...string) *config.Config {
	t.Helper()
	c, err := config.Load(File(t, "server.conf", content), environ)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func expectClean(t *testing.T, got *config.Config) {
	t.Helper()
	want := &config.Config{
		HTTP:           config.Listener{Addresses: []string{"127.0.0.1:8081", "/run/signaling.sock"}, ReadTimeout: 5 * time.Second, WriteTimeout: 30 * time.Second},
		HTTPS:          config.Listener{ReadTimeout: 15 * time.Second, WriteTimeout: 30 * time.Second},
		Debug:          true,
		TrustedProxies: []netip.Prefix{netip.MustParsePrefix("192.0.2.7/32"), netip.MustParsePrefix("10.1.0.0/16")},
		InternalSecret: "Inner#Secret;é",
		Backends: config.Backends{Timeout: 3 * time.Second, List: []config.Backend{
			{ID: "one", URLs: []string{"https://one.example", "https://uno.example/cloud"}, Secret: "First=Secret:1", SessionLimit: 20},
			{ID: "two", URLs: []string{"http://two.example:8080"}, Secret: "Common"},
		}},
		Limits: config.Limits{OutboxBytes: 2 << 20, HelloTimeout: 1500 * time.Millisecond},
	}
	if diff := cmp.Diff(want, got, cmpopts.EquateEmpty(), cmpopts.IgnoreUnexported(config.Config{}), cmpopts.EquateComparable(netip.Prefix{}), cmpopts.IgnoreFields(config.Listener{}, "Where"), cmpopts.IgnoreFields(config.Cluster{}, "Where")); diff != "" {
		t.Error(diff)
	}
}

func encoded(e encoding.Encoding, text string) string { return Must(e.NewEncoder().String(text)) }

func TestFilesAsPeopleSaveThem(t *testing.T) {
	crlf := strings.ReplaceAll(clean, "\n", "\r\n")
	replace := func(pairs ...string) string { return strings.NewReplacer(pairs...).Replace(clean) }
	for name, content := range map[string]string{
		"clean":                clean,
		"byte-order mark":      "\uFEFF" + clean,
		"CRLF":                 crlf,
		"CR":                   replace("\n", "\r"),
		"no final newline":     strings.TrimSpace(clean),
		"Notepad's UTF-16":     encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), crlf),
		"big-endian UTF-16":    encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		"UTF-32 with no mark":  encoded(utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), clean),
		"the same, big-endian": encoded(utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), clean),
		"UTF-16 with no mark":  encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		"Latin-1 comment":      encoded(charmap.Windows1252, "# Schlüssel\n") + clean,
		"letter case":          replace("[http]", "[HTTP]", "listen", "Listen", "true", "TRUE", "[one]", "[One]", "one, two", "ONE, Two", "MiB", "mib"),
		"stray spaces":         replace("\n", " \t\n  ", " = ", "\t=   ", "[app]", "[ app ]", ", ", " ,"),
		"pasted from a page":   replace(" = ", "\u00a0=\u00a0", "Common", "Common\u200b"),
		"no spaces":            replace(" = ", "=", ", ", ","),
		"colons":               replace(" = ", ": "),
		"comments":             replace("\n\n", " # why\n; note\nREM old\n", "[app]", "[app] ; general", "= 20", "= 20\t;most"),
		"other spellings":      replace("true", "yes", "2MiB", "2048 KB", "timeout = 3", "timeout = 3s"),
		"wrapped lists":        replace("example, ", "example,\n    ", "one, two", "one,\n  two,"),
		"repeated section":     "[app]\ndebug = false\n[one]\nsecret = old\n" + clean,
		"references":           "host = one.example\n" + replace("https://one.example", "https://%(host)s", "Common", "$(COMMON)"),
	} {
		t.Run(name, func(t *testing.T) { expectClean(t, load(t, content, "COMMON=Common")) })
	}
}

func TestEnvironmentOverridesOrReplacesTheFile(t *testing.T) {
	c := load(t, strings.ReplaceAll(minimal, "cloud]", "cloud-1]"), "SWITCHBOARD_BACKEND_BACKENDS=cloud-1", "SWITCHBOARD_CLOUD_1_SECRET=$(literal) #1\n")
	if b := c.Backends.List[0]; b.Secret != "$(literal) #1" || b.URLs[0] != "https://cloud.example" || len(c.Warnings) > 0 {
		t.Errorf("%+v %v", b, c.Warnings)
	}
	c, err := config.Load("", []string{"SWITCHBOARD_BACKEND_BACKENDS=a", "SWITCHBOARD_A_URLS=https://a.example", "SWITCHBOARD_A_SECRET=s", "SWITCHBOARD_HTTP_LISTN=:1"})
	if err != nil || len(c.Backends.List) != 1 || c.HTTP.Addresses[0] != "127.0.0.1:8080" {
		t.Fatalf("%+v, %v", c, err)
	}
	HasText(t, fmt.Sprint(c.Warnings), "SWITCHBOARD_HTTP_LISTN", "nearest is SWITCHBOARD_HTTP_LISTEN")
	_, err = config.Load("", []string{"SWITCHBOARD_LIMITS_OUTBOX=lots"})
	HasText(t, fmt.Sprint(err), "SWITCHBOARD_LIMITS_OUTBOX: [limits] outbox")
}

func TestLegacyBackends(t *testing.T) {
	for content, want := range map[string]config.Backend{
		"allowall = true\nbackends = cloud\nsessionlimit = 3": {ID: "compat", AnyURL: true, Secret: "s", SessionLimit: 3},
		"allowed = Cloud.Example/path, b.example:8443":        {ID: "compat", Secret: "s", URLs: []string{"https://cloud.example", "https://b.example:8443"}},
		"allowed = a.example\nallowhttp = on":                 {ID: "compat", Secret: "s", URLs: []string{"https://a.example", "http://a.example"}},
		"allowed = a.example\nbackends = cloud":               {ID: "cloud", Secret: "s", URLs: []string{"https://new.example"}},
	} {
		c := load(t, "[cloud]\nurl = https://old.example\nurls = https://new.example\n[backend]\nsecret = s\n"+content)
		if diff := cmp.Diff([]config.Backend{want}, c.Backends.List); diff != "" {
			t.Errorf("%s\n%s", content, diff)
		}
	}
}

func TestErrorsNameFileLineAndCure(t *testing.T) {
	for _, c := range [][]string{
		{"[http]\njust some words", ":2:", "neither a [section] nor", "start the line with #"},
		{"[http\nlisten = :1", ":1:", "incomplete", "[name]"},
		{"[http]\nlisten = 8080", ":2:", "[http] listen", "host:port"},
		{"[http]\nlisten = \"127.0.0.1:8080\"", ":2:", "remove the quotes"},
		{"[https]\nlisten = :1\ncertificate = /nowhere.pem\nkey = /nowhere.pem", ":3:", "no such file"},
		{"[app]\n\ntrustedproxies = 10.0.0.0/33", ":3:", "10.0.0.0/33", "192.0.2.7"},
		{"[cloud]\nurls = cloud.example", ":2:", "[cloud] urls", "https://"},
		{"[cloud]\nurls = https://cloud.example\nsecret hunter2", ":2:", "line 3", "missing ="},
		{"[clients]\ninternalsecret = first\nhunter2", ":3:", "[clients] internalsecret", "missing ="},
		{"[http]\nlisten = :1\nhunter2", ":2:", "line 3"},
		{"[app]\ntrustedproxies = ::1\nhunter2", ":2:", "line 3"},
		{"[redis]\nurl = redis://:hunter2%@host", ":2:", "percent-encode"},
		{"[nats]\nurl = host\ncredentials = /no/such.creds", ":3:", "cannot be read"},
		{"[nats]\nurl = http://hunter2@host", ":2:", "nats://"},
		{"[cluster]\nname = a.b", ":2:", "only letters"},
		{"[cluster]\nlease = 1", ":2:", "3 seconds"},
		{"[cluster]\nlease = 151", ":2:", "five times", "150 seconds or less"},
		{"[cluster]\nlease = 30\n[limits]\nresumewindow = 5", ":2:", "25 seconds or less", "resumewindow"},
		{"[clients]\ninternalsecret = hunter2\xe9", ":2:", "save the file as UTF-8"},
		{"[clients]\ninternalsecret = %(internalsecret)s", ":2:", "circle"},
		{"[limits]\noutbox = 1.5 buckets", ":2:", "not a size", "256KiB"},
		{"[limits]\nframerate = -1", ":2:", "positive"},
		{"[backend]\nbackendtype = etcd", ":2:", "etcd is not supported", "[backend] backends"},
		{"[mcu]\ntype = proxy", ":2:", "[mcu] type = proxy is not supported"},
		{"[mcu]\nurl = http://127.0.0.1:8088/janus", ":2:", "WebSocket transport"},
		{"[grpc]\ntargets = 192.0.2.1:9090", ":2:", "[grpc] targets", "split"},
		{"\x7fELF\x00\x00\x01", ":", "not a text file"},
	} {
		content := c[0] + "\n" + minimal
		if strings.HasPrefix(c[0], "[cloud]") {
			content = c[0] + "\n[backend]\nbackends = cloud\n"
		}
		path := File(t, "server.conf", content)
		got, err := config.Load(path, nil)
		if err == nil {
			t.Errorf("accepted: %q", c[0])
			continue
		}
		HasText(t, err.Error(), append(c[2:], path+c[1])...)
		if text := fmt.Sprint(err, got.Warnings); strings.Contains(text, "hunter2") {
			t.Errorf("a secret is quoted: %s", text)
		}
	}
	got, err := config.Load(File(t, "server.conf", minimal+"[backend]\nbackends = cloud\nsecret hunter2"), nil)
	if text := fmt.Sprint(err, got.Warnings); !strings.Contains(text, "server.conf:8:") || strings.Contains(text, "hunter2") {
		t.Error(text)
	}
	_, err = config.Load("/nowhere/server.conf", nil)
	HasText(t, fmt.Sprint(err), "/nowhere/server.conf", "no such file", "-config")
}

func TestWarnings(t *testing.T) {
	for _, c := range [][]string{
		{"[clients]\ninternalsecret = \"hunter2\"", ":7:", "quotes"},
		{"[clients]\ninternalsecret = “hunter2”", ":7:", "quotes"},
		{"[clients]\ninternalsecret = $(UNSET)", ":7:", "UNSET", "not set"},
		{"[clients]\ninternalsecret = %(unset)s", ":7:", `"unset"`},
		{"[clients]\ninternalsecret hunter2==", ":7:", "nearest is [clients] internalsecret"},
		{"[clients]\ninternalsecret =\nhunter2==", ":8:", "not a known key"},
		{"[http]\nlistn = :1", ":7:", "listn", "nearest is [http] listen"},
		{"[htp]\nlisten = :1", ":7:", "nearest is [http] listen"},
		{"[app]\ninternalsecret = hunter2", ":7:", "nearest is [clients] internalsecret"},
		{"[app]\ndebug = ture", ":7:", "true or false"},
		{"[backend]\ntimeout = soon", ":7:", "default applies"},
		{"[clients]\ninternalsecret = #hunter2", ":7:", "starts a comment"},
		{"[clients]\ninternalsecret = hunter2;", ":7:", "ends in a semicolon"},
		{"[app]\ntrustedproxies = 10.0.0.1, 0.0.0.0/0", ":7:", "trusts every address"},
		{"[second]\nurls = https://b.example\nsecret = hunter2", ":7:", "[second] is not listed"},
		{"[backend]\nbackends = cloud, absent", ":7:", `"absent"`, "skipped"},
		{"[backend]\nbackends = cloud, b\n[b]\nurls = https://b.example\nsecret = #hunter2", ":9:", "no secret", "starts with #"},
		{"[turn]\nservers = \"turn:192.0.2.1\"\nsecret = s\napikey = k", ":7:", "remove the quotes"},
		{"[turn]\nservers = turn:192.0.2.1\nsecret = s", ":7:", "no effect"},
	} {
		got := load(t, minimal+c[0])
		if len(got.Warnings) != 1 || len(got.Backends.List) != 1 || strings.Contains(got.Warnings[0].Error(), "hunter2") {
			t.Errorf("%q: warnings %v, backends %v", c[0], got.Warnings, got.Backends.List)
			continue
		}
		HasText(t, got.Warnings[0].Error(), c[1:]...)
	}
	if got := load(t, minimal+"[clients]\ninternalsecret = 'a b'").InternalSecret; got != "'a b'" {
		t.Errorf("a quoted secret became %s", got)
	}
	if got := load(t, minimal+"[clients]\ninternalsecret=#x").InternalSecret; got != "#x" {
		t.Errorf("a secret that starts with # became %s", got)
	}
}

func TestKeysThatNeedNoCounterpartPassInSilence(t *testing.T) {
	c := load(t, minimal+`
[https]
certificate = /nowhere.crt
key = /nowhere.key
[sessions]
hashkey = abc
blockkey = def
[nats]
url = nats://loopback
[mcu]
type = janus
maxstreambitrate = 1048576
[geoip-overrides]
192.0.2.1 = DE
[stats]
allowed_ips = 127.0.0.1
[etcd]
[grpc]
listen = 127.0.0.1:9090
`)
	if len(c.Warnings) > 0 {
		t.Error(c.Warnings)
	}
}

func TestCertificateFiles(t *testing.T) {
	certificate, key := Certificate()
	_, otherKey := Certificate()
	https := func(certificate, key string) string {
		return File(t, "server.conf", fmt.Sprintf("[https]\nlisten = :1\ncertificate = %s\nkey = %s\n", File(t, "c.pem", certificate), File(t, "k.pem", key))+minimal)
	}
	c, err := config.Load(https("\uFEFF  "+strings.ReplaceAll(certificate, "\n", "\r\n  "), encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), key)), nil)
	if err != nil || c.HTTPS.Certificate.Leaf.DNSNames[0] != "localhost" || len(c.HTTP.Addresses) > 0 {
		t.Errorf("%+v, %v", c, err)
	}
	_, err = config.Load(https(certificate, otherKey), nil)
	HasText(t, fmt.Sprint(err), "server.conf:3:", "does not match")
}

func TestSampleIsValidWithEveryKeyTurnedOn(t *testing.T) {
	sample := string(Must(os.ReadFile("../scripts/deploy/server.conf")))
	sample = regexp.MustCompile(`(?m)^#(\w+ =)`).ReplaceAllString(sample, "$1")
	c := load(t, sample, "SWITCHBOARD_CLOUD_SECRET=s", "SWITCHBOARD_HTTPS_CERTIFICATE=", "SWITCHBOARD_HTTPS_KEY=", "SWITCHBOARD_APP_CAFILE=",
		"SWITCHBOARD_ACME_SECRET=9f8e7d6c5b", "SWITCHBOARD_TURN_SECRET=1a2b3c4d5e", "SWITCHBOARD_TURN_RELAY=public")
	if len(c.Warnings) > 0 || len(c.Backends.List) != 1 {
		t.Errorf("warnings %v, backends %v", c.Warnings, c.Backends.List)
	}
}
