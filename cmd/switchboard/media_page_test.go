package main

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/firefox"
	"switchboard/internal/testkit/services"
)

// watchConnections lets a test read the statistics of the page's peer connections.
const watchConnections = `
	const connections = [];
	window.RTCPeerConnection = new Proxy(RTCPeerConnection, { construct: (original, args) => connections[connections.push(new original(...args)) - 1] });
	window.statistics = async (type, kind) => {
		const reports = await Promise.all(connections.filter((c) => c.connectionState === "connected").map((c) => c.getStats()));
		return reports.flatMap((report) => [...report.values()].filter((s) => s.type === type && (!kind || s.kind === kind)));
	};`

type browserPage interface {
	Eval(expression string) string
}

func statistics(page browserPage, kind, media string) []any {
	return Parse(page.Eval(fmt.Sprintf(`JSON.stringify(await statistics(%q, %q))`, kind, media))).([]any)
}

func figure(entry any, name string) float64 {
	value, _ := Get(entry, name).(float64)
	return value
}

// awaitSeeingAndHearing waits until so many streams have new frames, and sound that is not silence.
func awaitSeeingAndHearing(t *testing.T, page browserPage, streams int) {
	t.Helper()
	for media, name := range map[string]string{"video": "framesDecoded", "audio": "totalAudioEnergy"} {
		first, growing := map[string]float64{}, map[string]bool{}
		for deadline := time.Now().Add(3 * Patience); len(growing) < streams; time.Sleep(300 * time.Millisecond) {
			entries := statistics(page, "inbound-rtp", media)
			for _, entry := range entries {
				id := fmt.Sprint(Get(entry, "ssrc"))
				if before, known := first[id]; !known {
					first[id] = figure(entry, name)
				} else if figure(entry, name) > before {
					growing[id] = true
				}
			}
			if time.Now().After(deadline) {
				t.Fatalf("%s grows in only %d of %d streams of %T: %s\nThe page says:\n%s", name, len(growing), streams, page, JSON(entries), page.Eval("document.body.innerText"))
			}
		}
	}
}

func (s *pageSite) mediaStatus() any { return Get(getJSON(s.t, s.address, "/api/v1/status"), "media") }

func (s *pageSite) awaitMedia(streams, subscribers, overTCP int) {
	s.t.Helper()
	var status any
	defer func() {
		if s.t.Failed() {
			s.t.Log(JSON(status))
		}
	}()
	Eventually(s.t, fmt.Sprintf("%d streams and %d subscribers, %d of them over TCP", streams, subscribers, overTCP), func() bool {
		status = s.mediaStatus()
		return figure(status, "streams") == float64(streams) && figure(status, "subscribers") == float64(subscribers) && figure(status, "over_tcp") == float64(overTCP)
	})
}

func TestChromiumAndFirefoxCallThroughTheBuiltinServer(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	services.IP(t, "addr add 10.0.0.1/24 dev v0", "route add default dev v0")
	t.Setenv("SWITCHBOARD_MCU_TYPE", "builtin")
	s := newPageSite(t, directly, chromedp.Flag("use-fake-device-for-media-stream", "fps=5"),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE 10.0.0.1")) // The rules apply to ICE-TCP too.
	user := s.signIn()
	link := user.createPublic("Large")
	pages := []visitor{user, s.joinAsGuest(link, "First"), s.joinAsGuest(link, "Second")}
	for _, v := range pages {
		v.Eval("(() => {" + watchConnections + "})()")
	}
	fox := firefox.Start(t)
	fox.Open(link, watchConnections)
	fox.Await(`((field) => field && ((field.value = "Fox"), field.form.requestSubmit(), true))(document.querySelector("[name=guest]"))`)
	press := func(labels string) {
		for _, page := range []interface{ Await(string) }{pages[0], pages[1], pages[2], fox} {
			page.Await(fmt.Sprintf(`((b) => (b?.click(), b))([...document.querySelectorAll("button")].find((b) => /^(%s)$/.test(b.ariaLabel ?? b.textContent)))`, labels))
		}
	}
	// With both open, a busy browser may stay with whichever has answered first.
	services.IP(t, "rule add pref 10 ipproto tcp dport 3480 blackhole", "rule add pref 20 lookup local", "rule del pref 0")
	for _, overTCP := range []int{0, 16} {
		if overTCP > 0 {
			services.IP(t, "rule del pref 10", "rule add pref 10 ipproto udp dport 3480 blackhole")
		}
		press("Start call|Join call")
		for _, page := range []browserPage{pages[0], pages[1], pages[2], fox} {
			awaitSeeingAndHearing(t, page, 3)
		}
		s.awaitMedia(4, 12, overTCP)
		press("Leave call")
		s.awaitMedia(0, 0, 0)
	}
	if dropped := Get(s.mediaStatus(), "dropped"); figure(dropped, "unknown_ssrc")+figure(dropped, "over_bitrate")+figure(dropped, "malformed") > 0 {
		t.Error(dropped)
	}
}

func TestPageSelectsLayersByTileSizeAndOutlivesARestart(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	t.Setenv("SWITCHBOARD_MCU_TYPE", "builtin")
	s := newPageSite(t, directly)
	user, guest := s.startCall("WebSocket")
	for _, step := range []struct{ window, picture int64 }{{1200, 640}, {360, 320}, {1200, 640}} {
		guest.Do("resize", chromedp.EmulateViewport(step.window, 720))
		guest.Await(fmt.Sprint(`document.querySelector(".tile.remote.camera video").videoWidth === `, step.picture))
	}
	user.Press("Turn camera off")
	guest.Miss(".tile.remote.camera video", "")
	user.Press("Turn camera on")
	guest.watch("camera")
	user.Press("Share screen")
	guest.watch("screen")
	s.awaitMedia(3, 3, 0)

	status := s.visit(s.url + "/status/")
	status.See("#services", "Media: 127.0.0.1:3480")
	status.See("figcaption", "Streams3 watched3 published")
	if metrics := get(s.address, "/metrics"); !strings.Contains(metrics, "switchboard_media_streams 3") || strings.Contains(metrics, `switchboard_media_bytes_total{direction="outgoing"} 0`) {
		t.Error(metrics)
	}

	s.server.Kill()
	s.start()
	s.awaitMedia(3, 3, 0)
	user.watchAll("camera", 1)
	guest.watchAll("screen", 1)
}

func TestPageAndDoctorSayThatTheMediaPortIsClosed(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	services.IP(t, "rule add pref 10 ipproto udp dport 3480 blackhole", "rule add pref 11 ipproto tcp dport 3480 blackhole", "rule add pref 20 lookup local", "rule del pref 0")
	t.Setenv("SWITCHBOARD_MCU_TYPE", "builtin")
	s := newPageSite(t, directly)
	user := s.signIn()
	guest := s.joinAsGuest(user.createPublic("Walled"), "Guest")
	user.Press("Start call")
	guest.Press("Join call")
	guest.See(".tile.remote", "Connecting")
	for deadline := time.Now().Add(3 * Patience); s.server.Log.Lines("never reached the media port") == nil && time.Now().Before(deadline); {
		time.Sleep(100 * time.Millisecond) // The page gives up after its own time.
	}
	guest.See(".notice", "The media server cannot be reached")
	doctor := Spawn(t, s.command("doctor", "-json"))
	HasText(t, fmt.Sprint(readDiagnosis(t, doctor).Checks), "media port  fail clients never reach it", "open or forward port 3480",
		"media over UDP 127.0.0.1:3480 fail", "media over TCP 127.0.0.1:3480 fail")
}
