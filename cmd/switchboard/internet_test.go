package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/chromium"
	"switchboard/internal/testkit/services"
)

const publicName, publicAddress = "chat.example.org", "203.0.113.10"

// internet has the test's own host as the server, behind a gateway, and an authority.
type internet struct {
	t             *testing.T
	core, gateway *services.Host
	nat           string // the gateway's chains for that
	pebble        *services.Pebble
	folder, trust string
	homes         int
}

func newInternet(t *testing.T, behindNAT bool, lifetime time.Duration) *internet {
	w := &internet{t: t, core: services.NewHost(t), gateway: services.NewHost(t), folder: t.TempDir()}
	services.Names(t, publicAddress+" "+publicName)
	w.gateway.Uplink("192.0.2.2", w.core, "site", "192.0.2.1")
	w.core.Run("ip route add 203.0.113.0/24 via 192.0.2.2")
	if behindNAT {
		services.ThisHost(t).Uplink("10.0.0.10", w.gateway, "server", "10.0.0.1")
		w.nat = `chain in { type nat hook prerouting priority -100; ip daddr 203.0.113.10 dnat to 10.0.0.10; }
			chain out { type nat hook postrouting priority 100; ip saddr 10.0.0.10 snat to 203.0.113.10; }`
	} else {
		services.ThisHost(t).Uplink(publicAddress, w.gateway, "server", "203.0.113.1")
	}
	w.open("tcp dport {80, 443, 3478, 3480}", "udp dport {3478, 3480}")
	w.pebble = services.NewPebble(t, w.core, "192.0.2.1", lifetime).Start()
	w.trust = File(t, "trust.pem", string(Must(os.ReadFile(w.pebble.CAFile)))+string(Must(os.ReadFile(w.pebble.Root))))
	return w
}

// open makes the gateway drop all that comes for the server, but for these matches.
func (w *internet) open(matches ...string) {
	w.gateway.Filter(w.nat + "\nchain wall { type filter hook forward priority 0; iifname uplink ct direction original jump ports; }\n" +
		"chain ports { " + strings.Join(matches, " accept; ") + " accept; drop; }")
}

func (w *internet) command(args ...string) *exec.Cmd {
	cmd := exec.Command(Must(os.Executable()), args...)
	cmd.Dir, cmd.Env = w.folder, append(serverEnvironment(), "SSL_CERT_FILE="+w.trust)
	return cmd
}

// setUp runs the two commands, and returns the server and what init has said.
func (w *internet) setUp(args ...string) (server *process, steps string) {
	steps = string(Must(w.command(append([]string{"init", "-domain", publicName, "-acme", w.pebble.Directory}, args...)...).Output()))
	server = &process{Spawn(w.t, w.command()), w.t}
	server.Log.Await("the certificate is ready")
	return server, steps
}

// newHome returns a host behind a NAT that gives each flow a port at random.
func (w *internet) newHome() *services.Host {
	w.homes++
	router, home := services.NewHost(w.t), services.NewHost(w.t)
	router.Uplink(fmt.Sprintf("198.51.%d.2", 99+w.homes), w.core, fmt.Sprint("home", w.homes), fmt.Sprintf("198.51.%d.1", 99+w.homes))
	router.Filter("chain out { type nat hook postrouting priority 100; oifname uplink masquerade random; }")
	home.Uplink("192.168.1.2", router, "lan", "192.168.1.1")
	return home
}

// browserAtHome trusts the authority, and lets a test narrow the TURN URLs that the page is given.
func (w *internet) browserAtHome() *pageSite {
	profile := w.t.TempDir()
	store := filepath.Join(profile, ".pki", "nssdb")
	home := w.newHome()
	home.Run(fmt.Sprintf("mkdir -p %s; certutil -d sql:%[1]s -N --empty-password; certutil -d sql:%[1]s -A -t C,, -n pebble -i %s", store, w.pebble.Root))
	script := File(w.t, "browser", fmt.Sprintf("#!/bin/sh\nHOME=%s exec %s \"$@\"\n", profile, strings.Join(home.Enter(exec.Command(Program(w.t, "chromium"))).Args, " ")))
	Must(0, os.Chmod(script, 0o700))
	// WebRTC adds a dot to the name, which /etc/hosts then does not have.
	return &pageSite{t: w.t, url: "https://" + publicName, address: "127.0.0.1:80", browser: chromium.Start(w.t, append(slices.Clone(chromium.FakeDevices),
		chromedp.ExecPath(script), chromedp.Flag("host-resolver-rules", "MAP "+publicName+"* "+publicAddress), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("allow-loopback-in-peer-connection", false), chromedp.Flag("use-fake-device-for-media-stream", "fps=5"))...)}
}

const narrowTURN = `
	window.RTCPeerConnection = new Proxy(RTCPeerConnection, { construct: (original, [config]) => new original({ ...config,
		iceServers: config.iceServers.map((server) => ({ ...server, urls: server.urls.filter((url) => url.startsWith(window.only)) })).filter((server) => server.urls.length) }) });`

type publicCall struct {
	t     *testing.T
	site  *pageSite
	pages []visitor
}

func (w *internet) meet(server *process) publicCall {
	site := w.browserAtHome()
	user := site.visit("http://" + publicName + "/")
	user.Type("[name=user]", "admin\t"+regexp.MustCompile(`password (\w+)`).FindStringSubmatch(server.Log.Await("Sign in"))[1]+"\n")
	user.See("main", "Welcome")
	guest := w.browserAtHome().joinAsGuest(user.createPublic("Public"), "Guest")
	for _, v := range []visitor{user, guest} {
		v.Eval("(() => {" + watchConnections + narrowTURN + "})()")
	}
	return publicCall{w.t, site, []visitor{user, guest}}
}

// hold makes a call whose media goes as way says, and runs during within it. only is the start of the URLs that the pages keep.
func (c publicCall) hold(way, only string, during func()) {
	c.t.Helper()
	for i, label := range []string{"Start call", "Join call"} {
		c.pages[i].Eval(fmt.Sprintf("window.only = %q", only))
		c.pages[i].Press(label)
	}
	for _, page := range c.pages {
		awaitSeeingAndHearing(c.t, page, 1)
		page.Await(fmt.Sprintf(`await (async () => {
			const chosen = (await statistics("transport")).map((t) => t.selectedCandidatePairId), locals = await statistics("local-candidate");
			const ways = (await statistics("candidate-pair")).filter((pair) => chosen.includes(pair.id)).map((pair) => locals.find((local) => local.id === pair.localCandidateId));
			return ways.length === 2 && ways.every((local) => (local?.relayProtocol ? "relay over " + local.relayProtocol : local?.protocol) === %q);
		})()`, way))
	}
	during()
	for _, page := range c.pages {
		page.Press("Leave call")
	}
	c.site.awaitMedia(0, 0, 0)
}

func (w *internet) examine(on *services.Host, args ...string) diagnosis {
	w.t.Helper()
	return readDiagnosis(w.t, Spawn(w.t, on.Enter(w.command(append([]string{"doctor", "-json"}, args...)...))))
}

func TestTwoCommandsLeadToACallBetweenTwoNATs(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	w := newInternet(t, false, 45*time.Second)
	server, steps := w.setUp()
	HasText(t, steps, publicName+".  A ", "TCP 80", "TCP 443", "UDP and TCP 3478", "UDP and TCP 3480", "Open https://"+publicName+"/")
	call := w.meet(server)
	call.hold("udp", "", func() {})

	w.open("tcp dport 443")
	call.hold("relay over tls", "turns:", func() {
		counters := func() string {
			return fmt.Sprint(regexp.MustCompile(`(?m)^(switchboard_media_connections_total|signaling_hub_sessions_(resume_)?total).*`).FindAllString(get("127.0.0.1:80", "/metrics"), -1))
		}
		before, renewals := counters(), len(server.Log.Lines("has been renewed"))
		for deadline := time.Now().Add(time.Minute); len(server.Log.Lines("has been renewed")) == renewals; {
			if awaitSeeingAndHearing(t, call.pages[1], 1); time.Now().After(deadline) {
				t.Fatal("there was no renewal")
			}
		}
		call.pages[0].say("Still here", call.pages[1])
		awaitSeeingAndHearing(t, call.pages[0], 1)
		if after := counters(); after != before || !strings.Contains(after, "sessions_total") {
			t.Errorf("before the renewal: %s; after it: %s", before, after)
		}
	})
}

func TestCallsReachAServerBehindANAT(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	w := newInternet(t, true, 24*time.Hour)
	server, _ := w.setUp()
	call := w.meet(server)
	call.hold("udp", "", func() {})
	w.open("tcp dport 443")
	call.hold("relay over tcp", "", func() {})
	w.open("tcp dport 443", "udp dport 3478")
	call.hold("relay over udp", "", func() {})
}

func TestDoctorFollowsTheWayOfACall(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	w, cloud := newInternet(t, false, 24*time.Hour), NewCloud(t, nil)
	t.Setenv("SWITCHBOARD_CLOUD_SECRET", cloud.Secret)
	_, steps := w.setUp("-nextcloud", cloud.URL, "-email", "Admin <admin@example.org>")
	secret := regexp.MustCompile(`talk:turn:add turn chat.example.org:3478 udp --secret (\w{64})`).FindStringSubmatch(steps)[1]
	HasText(t, steps, "talk:signaling:add https://chat.example.org/ ", "talk:stun:add chat.example.org:3478", "talk:turn:add turn,turns chat.example.org:443 tcp --secret "+secret)
	here, home := services.ThisHost(t), w.newHome()
	all := []string{"name", "https", "media over UDP", "media over TCP", "turn"}
	w.examine(here).expectHealthy(append(all, "own certificate", "secret")...)
	w.examine(home, "-outside").expectHealthy(all...)

	w.open("tcp dport {80, 443, 3480}", "udp dport 3478")
	w.examine(home, "-outside").expectOnly("media over UDP", "203.0.113.10:3480", "open or forward UDP port 3480")
	w.open("tcp dport {80, 443}", "udp dport {3478, 3480}")
	w.examine(home, "-outside").expectOnly("media over TCP", "open or forward TCP port 3480")
	w.open("tcp dport {80, 443, 3480}", "udp dport 3480")
	w.examine(home, "-outside").expectOnly("turn", "transport=udp", "open or forward UDP port 3478")
	services.Names(t, publicAddress+" "+publicName+"\n203.0.113.1 "+publicName)
	HasText(t, fmt.Sprint(w.examine(here).Checks), "https chat.example.org at 203.0.113.1 fail", "remove that DNS record",
		"turn turn:chat.example.org:443?transport=tcp at 203.0.113.1 fail", "turn turn:chat.example.org:443?transport=tcp at 203.0.113.10 ok")

	services.Names(t, publicAddress+" "+publicName)
	w.open("tcp dport {80, 443, 3480}", "udp dport {3478, 3480}")
	t.Setenv("SWITCHBOARD_APP_CAFILE", "/only/on/the/server.pem")
	w.examine(home, "-outside").expectHealthy(all...)
}
