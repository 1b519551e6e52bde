package main

import (
	"fmt"
	"net/http"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"switchboard/internal/metrics"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/chromium"
	"switchboard/internal/testkit/services"
	"switchboard/scripts/deploy"
)

const (
	peersFeatures      = "audio-video-permissions chat-relay dialout federation hello-v2 incall-all join-features offer-codecs recipient-call serverinfo switchto transient-data transient-sessiondata welcome"
	peersMediaFeatures = "mcu simulcast update-sdp"
)

func getJSON(t testing.TB, address, path string) any {
	t.Helper()
	body, ok := strings.CutPrefix(get(address, path), "200 ")
	if !ok {
		t.Fatal(path, body)
	}
	return Parse(body)
}

func TestStatusIsForAllowedAddressesOnly(t *testing.T) {
	t.Parallel()
	settings := settingsFor(NewCloud(t, nil))
	server := launch(t, settings)
	expect := func(status int, client string) {
		t.Helper()
		caller := with(NewCaller(t, "http://"+server.address(), "", ""), "X-Real-IP", client)
		for _, path := range []string{"/api/v1/stats", "/api/v1/serverinfo", "/api/v1/status", "/metrics", "/status/", "/status/status.js", "/debug/pprof/", "/debug/pprof/goroutine"} {
			if got := caller.Do("GET "+path, "").Status; got != status {
				t.Errorf("%s from %q: status %d, want %d", path, client, got, status)
			}
		}
	}
	expect(http.StatusOK, "")
	expect(http.StatusForbidden, "192.0.2.7")
	server.reload(settings+"[stats]\nallowed_ips = 192.0.2.0/24", "configuration reloaded")
	expect(http.StatusForbidden, "")
	expect(http.StatusOK, "192.0.2.7")
	server.reload(settings+"[stats]\nallowed_ips = 192.0.2.0/24\n[app]\ntrustedproxies = 10.0.0.1", "configuration reloaded")
	expect(http.StatusForbidden, "192.0.2.7")
}

func TestServerInfoHasAllThePeersFeatures(t *testing.T) {
	t.Parallel()
	settings, janus := settingsFor(NewCloud(t, nil)), services.Janus(t)
	plain, withJanus := launch(t, settings).address(), launch(t, settings+"[mcu]\nurl = "+janus.URL).address()
	for _, feature := range strings.Fields(peersFeatures + " " + peersMediaFeatures) {
		for address, want := range map[string]bool{plain: !strings.Contains(peersMediaFeatures, feature), withJanus: true} {
			if slices.Contains(List(getJSON(t, address, "/api/v1/serverinfo"), "features"), any(feature)) != want {
				t.Errorf("%s is announced: %v", feature, !want)
			}
		}
	}
	awaitJanus := func(pattern string) {
		Eventually(t, pattern, func() bool { return Contains(Get(getJSON(t, withJanus, "/api/v1/serverinfo"), "sfu.janus"), pattern) })
	}
	awaitJanus(`{"connected":true,"version":"*","fulltrickle":true,"videoroom":{"version":"*"}}`)
	Like(t, getJSON(t, withJanus, "/api/v1/stats"), `{"mcu":{"url":%q,"connected":true,"publishers":0,"clients":0,"uptime":"*"}}`, janus.URL)
	janus.Kill()
	awaitJanus(`{"connected":false}`)
	HasText(t, get(withJanus, "/metrics"), `switchboard_service_up{service="janus"} 0`)
	HasText(t, get(withJanus, "/readyz"), "200 ok")
}

func TestMetricsCountAMeeting(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	address := launch(t, settingsFor(cloud)).address()
	alice, bob := loginAt(t, address, cloud, "alice"), NewClient(t, new(Names), Must(OpenPolling(nil, "http://"+address)))
	bob.Hello("", HelloV1(cloud, "bob"))
	for _, c := range []*Client{alice, bob} {
		c.Send(`{"type":"room","room":{"roomid":"r","sessionid":%q}}`, c.SessionID)
		c.ExpectLike(`{"type":"room"}`)
	}
	Must(http.DefaultClient.Do(cloud.RoomRequest("http://"+address+"/api/v1/room/r", `{"type":"incall","incall":{"incall":7,"all":true}}`))).Body.Close()
	alice = resumeAt(t, address, alice)
	tell(alice, bob, "hello")
	alice.Sync()
	Equal(t, getJSON(t, address, "/api/v1/stats"), `{"rooms":1,"sessions":2}`)
	HasText(t, get(address, "/metrics"),
		`signaling_hub_sessions{backend="cloud",clienttype="client"} 2`, `signaling_hub_sessions_total{backend="cloud",clienttype="client"} 2`,
		`signaling_hub_sessions_resume_total{backend="cloud",clienttype="client"} 1`, `signaling_hub_rooms{backend="cloud"} 1`,
		`signaling_room_sessions{backend="cloud",clienttype="client",room="r"} 2`, `signaling_call_sessions{backend="cloud",clienttype="client",room="r"} 2`,
		`signaling_call_rooms_total{backend="cloud"} 1`, `signaling_server_messages_total{type="message"} 1`, `signaling_backend_current 1`,
		`signaling_backend_client_requests_duration_count{backend="cloud"}`, `switchboard_comet_connections 1`, `switchboard_comet_requests_total{kind="send"} 2`)
}

func TestDashboardAndManualNameOnlyMetricsThatExist(t *testing.T) {
	t.Parallel()
	settings := ownSettings(t.TempDir(), fmt.Sprintf("[mcu]\nurl = ws://%s\n[redis]\nurl = redis://%s", FreeAddress(), services.Redis(t, "").Addr))
	cloud := NewCloud(t, nil)
	address := launch(t, settings+"\n"+settingsFor(cloud)+"sessionlimit = 9").address()
	alice := loginAt(t, address, cloud, "alice")
	alice.Send(`{"type":"room","room":{"roomid":"r","sessionid":"a"}}`)
	alice.ExpectLike(`{"type":"room"}`)
	Must(http.DefaultClient.Do(cloud.RoomRequest("http://"+address+"/api/v1/room/r", `{"type":"incall","incall":{"incall":7,"all":true}}`))).Body.Close()
	alice.Sync()
	builtin := launch(t, settingsFor(cloud)+"[mcu]\ntype = builtin\nlisten = 127.0.0.1:0\n[turn]\ntype = builtin\nlisten = off\nsecret = "+turnSecret+
		"\n[https]\nlisten = 127.0.0.1:0\n[acme]\ndomains = chat.example.org\ndirectory = http://"+FreeAddress()).address("tls=false")
	known, unused := get(address, "/metrics")+get(builtin, "/metrics"), make(chan *prometheus.Desc, 100)
	metrics.OrNew(nil).Registry.Describe(unused) // a labelled counter shows only after its first use
	for close(unused); len(unused) > 0; {
		known += (<-unused).String()
	}
	names := regexp.MustCompile(`\b(signaling|switchboard|process)_[a-z_]*[a-z]`)
	exist, manual := names.FindAllString(known, -1), string(Must(os.ReadFile("../../docs/operations.md")))
	for _, name := range names.FindAllString(JSON(Parse(string(Must(os.ReadFile("../../scripts/deploy/grafana.json")))))+manual, -1) {
		if !slices.Contains(exist, name) {
			t.Errorf("%s does not exist", name)
		}
	}
}

func TestStatusPage(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	url := startNginx(t, deploy.Proxies(deploy.Prefix, launch(t, settingsFor(cloud)+"[stats]\nallowed_ips = 127.0.0.1").address())[0], nil)
	tab := chromium.NewProfile(chromium.Start(t), t)
	tab.Open(url + "/status")
	tab.See("#refusals", "None since the start.")
	address := strings.TrimPrefix(url, "http://")
	tell(loginAt(t, address, cloud, "alice"), loginAt(t, address, cloud, "bob"), "hello")
	stranger := NewClient(t, new(Names), Must(OpenWebSocket(url, nil)))
	stranger.Send(`{"type":"hello","hello":{"version":"1.0","auth":{"url":"https://cloud.example.org/<b>bold</b>","params":{}}}}`)
	tab.See("#refusals li", "unknown backend URL")
	tab.See("#refusals li", "nearest: "+cloud.URL)
	tab.Miss("#refusals b", "bold")
	tab.See("figcaption", "Sessions2")
	tab.See("figcaption", " ms")
	tab.Await(`document.querySelectorAll("svg path:not(.grid)").length === 5`)
}
