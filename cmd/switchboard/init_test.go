package main

import (
	"crypto/hmac"
	"crypto/sha1"
	"encoding/base64"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

func TestInitWritesWhatWorks(t *testing.T) {
	t.Parallel()
	cloud, address := NewCloud(t, nil), FreeAddress()
	first := launch(t, "", "init", "-nextcloud", cloud.URL+"/index.php/apps/spreed/", "-listen", address)
	first.expectExit(0, "proxy_pass http://"+address+"/;", "reverse_proxy "+address, `ProxyPass "http://`+address, "doctor -config server.conf -url "+cloud.URL+"/standalone-signaling/")
	file := filepath.Join(first.Dir, "server.conf")
	written := string(Must(os.ReadFile(file)))
	if mode := Must(os.Stat(file)).Mode(); mode != 0o600 {
		t.Errorf("mode %v", mode)
	}
	cloud.Secret = regexp.MustCompile(`occ talk:signaling:add \S+/standalone-signaling/ (\w{64}) --verify`).FindStringSubmatch(first.Log.String())[1]
	loginAt(t, launch(t, written).address(), cloud, "alice")
	examine(t, written).expectHealthy("configuration", "secret", "changed users")

	command(t, first.Dir, "", "init", "-nextcloud", "cloud.example.org").expectExit(1, "exists already")
	command(t, first.Dir, "", "init", "-nextcloud", "cloud.example.org", "-config", "other.conf").expectExit(0, "add https://cloud.example.org/standalone-signaling/ ")
	if string(Must(os.ReadFile(file))) != written {
		t.Error("the file was overwritten")
	}
	secrets := regexp.MustCompile(`(?m)= [0-9a-f]{32,}$`).FindAllString(written+string(Must(os.ReadFile(filepath.Join(first.Dir, "other.conf")))), -1)
	if slices.Sort(secrets); len(slices.Compact(secrets)) != 8 {
		t.Errorf("the secrets are not fresh: %q", secrets)
	}
}

func TestInitRefusesWhatIsNoAddress(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{
		{"-nextcloud", "ftp://cloud.example.org"}, {"-nextcloud", "https://a.example/x;rm -rf"}, {"-nextcloud", "https://a.example\n[http]"},
		{"-nextcloud", "https://me:pw@a.example"}, {"-nextcloud", "a.example", "-listen", "8080"}, {"-nextcloud", "a.example", "-url", "b.example/$(id)"},
	} {
		p := launch(t, "", append([]string{"init"}, args...)...)
		if p.expectExit(1, args[len(args)-2]+": it must be"); len(Must(os.ReadDir(p.Dir))) > 0 {
			t.Errorf("%q has left a file", args)
		}
	}
}

func TestHelpCoversEveryCommand(t *testing.T) {
	t.Parallel()
	for name := range subcommands() {
		HasText(t, usage, "\n  "+name+" ")
		if name != "help" {
			launch(t, "", "help", name).expectExit(0, "usage: switchboard "+name)
		}
	}
	launch(t, "", "help").expectExit(0, "Commands:", "-version")
}

const allInOne = `[http]
listen = 127.0.0.1:0

[app]
debug = false

[sessions]
hashkey = 5f0c1d2e3a4b59687766554433221100
blockkey = 00112233445566778899aabbccddeeff

[clients]
internalsecret = 6c1f0e9d8c7b6a5948372615f4e3d2c1b0a9f8e7d6c5b4a3

[backend]
backends = backend-1
allowall = false
timeout = 10
connectionsperhost = 32
skipverify = false

[backend-1]
urls = {cloud}
secret = {secret}
maxstreambitrate = 1048576
maxscreenbitrate = 2097152

[nats]
url = nats://{nats}

[mcu]
type = janus
url = {janus}
maxstreambitrate = 1048576
maxscreenbitrate = 2097152
`

const setUpScript = `[http]
listen = 127.0.0.1:0 # the proxy is in front

[https]
#listen = 127.0.0.1:8443
certificate = /etc/nginx/ssl/server.crt
key = /etc/nginx/ssl/server.key

[app]
debug = false

[sessions]
hashkey = 5f0c1d2e3a4b59687766554433221100 # openssl rand -hex 16
blockkey = 00112233445566778899aabbccddeeff # openssl rand -hex 16

[backend]
backends = nextcloud-backend-0
allowall = false
timeout = 10
connectionsperhost = 8

[nextcloud-backend-0]
url = {cloud}
secret = {secret} # openssl rand -hex 16

[nats]
url = nats://{nats}

[mcu]
type = janus
url = {janus}

[turn]
apikey = a2V5LW9mLUphbnVz # openssl rand -base64 16
secret = 0f1e2d3c4b5a # openssl rand -hex 32
servers = turn:127.0.0.1:3478?transport=udp,turn:127.0.0.1:3478?transport=tcp

[geoip]

[geoip-overrides]

[continent-overrides]

[stats]

[etcd]

[grpc]
`

func TestCommonSetUpsStartUnchanged(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	fill := strings.NewReplacer("{cloud}", cloud.URL, "{secret}", cloud.Secret, "{nats}", services.NATS(t).Addr, "{janus}", services.Janus(t).URL).Replace
	var address string
	for _, settings := range []string{allInOne, setUpScript} {
		server := launch(t, fill(settings))
		address = server.address()
		tell(loginAt(t, address, cloud, "alice"), loginAt(t, address, cloud, "bob"), "hello")
		Eventually(t, "Janus", func() bool { return strings.Contains(get(address, "/api/v1/stats"), `"connected":true`) })
		if lines := server.Log.Lines("level=WARN"); lines != nil {
			t.Errorf("warnings: %q", lines)
		}
	}

	caller := NewCaller(t, "http://"+address, "", "")
	turn := Parse(caller.Do("GET /turn/credentials?service=turn&api=a2V5LW9mLUphbnVz&username=janus", "").Body)
	mac := hmac.New(sha1.New, []byte("0f1e2d3c4b5a"))
	fmt.Fprint(mac, Text(turn, "username"))
	Like(t, turn, `{"password":%q,"ttl":86400,"uris":["turn:127.0.0.1:3478?transport=udp","turn:127.0.0.1:3478?transport=tcp"]}`, base64.StdEncoding.EncodeToString(mac.Sum(nil)))
	if end, name, _ := strings.Cut(Text(turn, "username"), ":"); name != "janus" || time.Until(time.Unix(Must(strconv.ParseInt(end, 10, 64)), 0)).Round(time.Hour) != 24*time.Hour {
		t.Errorf("username %q", Text(turn, "username"))
	}
	for query, status := range map[string]int{"service=stun&key=a2V5LW9mLUphbnVz": http.StatusBadRequest, "service=turn": http.StatusBadRequest, "service=turn&key=wrong": http.StatusForbidden} {
		HasText(t, get(address, "/turn/credentials?"+query), fmt.Sprint(status, " "))
	}
}

func TestInitWithADomainWritesAFileWithoutASlip(t *testing.T) {
	t.Parallel()
	for _, args := range [][]string{{"-domain", " HTTPS://Chat.Example.org/ "}, {"-domain", "chat.example.org.", "-nextcloud", "cloud.example.org", "-email", "me@example.org"}} {
		p := launch(t, "", append([]string{"init"}, args...)...)
		p.expectExit(0, "chat.example.org.  A ")
		check := launch(t, string(Must(os.ReadFile(filepath.Join(p.Dir, "server.conf")))), "-check")
		check.expectExit(0, "http: :80, redirects", "https: :443, certificate for chat.example.org", "from Let's Encrypt", "built-in media server",
			"turns:chat.example.org:443", "trusted proxies: 127.0.0.0/8 ::1/128\n")
		if said := check.Log.String(); strings.Contains(said, "server.conf:") || strings.Contains(said, "built-in backend") == strings.Contains(said, "backend cloud") {
			t.Error(said)
		}
	}
	for want, args := range map[string][]string{
		"full host name": {"-domain", "203.0.113.7"}, "without a port": {"-domain", "a.example\n[http]"}, "another name than Nextcloud's": {"-domain", "a.example", "-nextcloud", "a.example/cloud"},
		"one email address": {"-domain", "a.example", "-email", "me"}, "ACME directory": {"-domain", "a.example", "-acme", "https://ca.example/\n[http]"},
		"give one name": {"-domain", "a.example", "-domain", "b.example"}, "add any others": {"-domain", "a.example,b.example"},
		"need -domain": {"-nextcloud", "a.example", "-email", "me@a.example"}, "leave out one": {"-domain", "a.example", "-listen", ":8080"},
	} {
		p := launch(t, "", append([]string{"init"}, args...)...)
		if p.expectExit(1, want); len(Must(os.ReadDir(p.Dir))) > 0 {
			t.Errorf("%q has left a file", args)
		}
	}
}
