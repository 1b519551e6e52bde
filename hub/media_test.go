package hub_test

import (
	"cmp"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"switchboard/hub"
	"switchboard/hub/media"
	. "switchboard/internal/testkit"
)

const smallSDP = "v=0\r\no=- 1 1 IN IP4 0.0.0.0\r\ns=-\r\nt=0 0\r\nm=audio 9 UDP/TLS/RTP/SAVPF 111\r\n"

// scriptedJanus answers as Janus does, but for the one request that it is told to spoil.
type scriptedJanus struct {
	url      string
	requests chan Object
	spoil    atomic.Pointer[[2]string] // a request's name, and the members of its answer
}

func newScriptedJanus(t testing.TB) *scriptedJanus {
	j := &scriptedJanus{requests: make(chan Object, 10_000)}
	j.spoil.Store(new([2]string))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		socket := Must(new(websocket.Upgrader).Upgrade(w, r, nil))
		defer socket.Close()
		for id, request := 1, (Object{}); socket.ReadJSON(&request) == nil; id, request = id+1, (Object{}) {
			j.requests <- request
			name := cmp.Or(Text(request, "body.request"), Text(request, "janus"))
			answer := cmp.Or(map[string]string{
				"info":      `"janus":"server_info","version":1102,"data_channels":true,"full-trickle":true,"plugins":{"janus.plugin.videoroom":{}}`,
				"configure": `"janus":"event","jsep":{"type":"answer","sdp":"the answer"}`,
			}[name], fmt.Sprintf(`"janus":"success","data":{"id":%d}`, id))
			if spoil := j.spoil.Load(); spoil[0] == name {
				answer = spoil[1]
			}
			for _, text := range []string{"no JSON", `{"janus":"trickle","sender":999}`, fmt.Sprintf(`{"transaction":%q,%s}`, request["transaction"], answer)} {
				_ = socket.WriteMessage(websocket.TextMessage, []byte(text))
			}
		}
	}))
	t.Cleanup(server.Close)
	j.url = "ws" + strings.TrimPrefix(server.URL, "http")
	return j
}

func (j *scriptedJanus) await(t testing.TB, pattern string) Object {
	t.Helper()
	for {
		select {
		case request := <-j.requests:
			if Contains(request, pattern) {
				return request
			}
		case <-time.After(Patience):
			t.Fatalf("Janus has got no %s", pattern)
		}
	}
}

func withScriptedJanus(w *world, c *hub.Config) {
	withJanus(media.Settings{}, newScriptedJanus(w).url)(w, c)
}

func candidate(text any) Object {
	return Object{"type": "candidate", "roomType": "video", "payload": Object{"candidate": Object{"candidate": text, "sdpMid": "0"}}}
}

func TestBadMediaMessagesGetTheirCodes(t *testing.T) {
	everywhere(t, func(w *world) {
		clients := w.call("alice", "bob")
		alice, bob := clients[0], clients[1]
		for code, messages := range map[string][]Object{
			"invalid_format": {
				{"text": "hi"}, asking("mute", "hologram"), {"type": "mute", "sid": strings.Repeat("x", 257)},
				{"type": "offer", "roomType": "video", "videocodec": "\x00", "payload": Object{"sdp": smallSDP}},
			},
			"invalid_sdp": {
				asking("offer", "video"), {"type": "answer", "payload": Object{"sdp": 5}}, description("offer", "video", "", "no SDP"),
				description("offer", "video", "", "v=0\r\n"), description("offer", "video", "", smallSDP+"a=candidate:1 1 udp\r\n"),
			},
			"no_candidate": {asking("candidate", "video")},
			"invalid_candidate": {
				candidate(5), candidate(nil), candidate("nonsense"), {"type": "candidate", "payload": Object{"candidate": "text"}},
				{"type": "candidate", "payload": Object{"candidate": Object{"candidate": "", "sdpMid": "\x00"}}},
			},
			"client_not_found": {
				description("offer", "", "", smallSDP), description("offer", "audio", "", smallSDP), description("answer", "video", "", smallSDP),
				candidate(""), asking("endOfCandidates", "video"), asking("selectStream", "video"), asking("requestoffer", ""),
			},
			"processing_failed": {{"type": "requestoffer", "roomType": "video", "payload": Object{"substream": "high"}}},
		} {
			for _, data := range messages {
				signal(alice, "bob", data)
				expectRefusal(w, alice, code)
			}
		}
		signal(alice, "alice", asking("requestoffer", "video"))
		signal(alice, "bob", Object{"type": "offer", "payload": "of another shape"})
		bob.ExpectLike(`{"message":{"data":{"payload":"of another shape"}}}`)
		w.quiet(alice, bob)
	}, withScriptedJanus)
}

func TestOnlyThoseInOneCallWatchEachOther(t *testing.T) {
	everywhere(t, func(w *world) {
		alice, idle, elsewhere, recorder := w.call("alice")[0], w.login("idle"), w.login("elsewhere"), w.loginInternal("recorder")
		w.enter(idle)
		w.join(elsewhere, "other", "nc-elsewhere")
		w.notifyRoom("other", `{"type":"incall","incall":{"incall":7,"all":true}}`)
		w.names.Add("nobody", "00000000-0000-0000-0000-000000000000")
		for _, kind := range []string{"requestoffer", "sendoffer"} {
			for _, name := range []string{"idle", "elsewhere", "nobody"} {
				signal(alice, name, asking(kind, "video"))
				expectRefusal(w, alice, "not_allowed")
			}
			for _, c := range []*Client{idle, elsewhere} {
				signal(c, "alice", asking(kind, "video"))
				expectRefusal(w, c, "not_allowed")
			}
		}

		// An internal client may, and waits for the publisher as long as the timeout.
		signal(alice, "alice", description("offer", "video", "1", smallSDP))
		expectSignal(w, alice, "alice", "answer", "video")
		for roomType, code := range map[string]string{"screen": "client_not_found", "video": "processing_failed"} {
			signal(recorder, "alice", asking("requestoffer", roomType))
			var frames []Object
			Eventually(w, "the timeout", func() bool {
				w.clock.Advance(time.Second)
				frames = recorder.Drain()
				return frames != nil
			})
			Like(w, frames[0], `{"id":"media","error":{"code":%q}}`, code)
		}
	}, withScriptedJanus)
}

func TestWaitingMediaMessagesAreLimitedInBytes(t *testing.T) {
	t.Parallel()
	w := newWorld(t, plainSetup, withScriptedJanus)
	alice := w.call("alice", "bob", "carol")[0]
	large := description("answer", "screen", "", smallSDP+"a=x:"+strings.Repeat("x", 250_000)+"\r\n")
	for _, name := range []string{"bob", "carol"} {
		signal(alice, name, asking("requestoffer", "screen")) // the rest waits behind it
		for range 8 {
			signal(alice, name, large)
		}
	}
	signal(alice, "carol", large)
	expectRefusal(t, alice, "processing_failed")

	w.setCall("bob", 0)
	for range 1 + 8 {
		expectRefusal(t, alice, "client_not_found")
	}
	signal(alice, "carol", large)
	for _, frame := range alice.Drain() {
		Like(t, frame, `{"type":"event"}`)
	}
}

func TestCandidatesAreFiltered(t *testing.T) {
	t.Parallel()
	j := newScriptedJanus(t)
	w := newWorld(t, plainSetup, withJanus(media.Settings{
		BlockedCandidates: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}, AllowedCandidates: []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")},
	}, j.url))
	alice, sdp := w.login("alice"), smallSDP
	line := func(address string) string { return "candidate:1 1 udp 1 " + address + " 9 typ host" }
	addresses := []string{"a.local", "0.0.0.0", "10.0.0.1", "::ffff:10.0.0.1", "10.1.0.1", "2001:db8::1"}
	for _, address := range addresses {
		sdp += "a=" + line(address) + "\n"
	}
	signal(alice, "alice", description("offer", "video", "1", sdp))
	for _, address := range addresses {
		signal(alice, "alice", candidate(line(address)))
	}
	Like(t, j.await(t, `{"jsep":{}}`), `{"jsep":{"sdp":%q}}`, smallSDP+"a="+line("10.1.0.1")+"\r\na="+line("2001:db8::1")+"\r\n")
	for _, address := range addresses[4:] {
		Like(t, j.await(t, `{"janus":"trickle"}`), `{"candidate":{"candidate":%q,"sdpMid":"0"}}`, line(address))
	}
	expectSignal(t, alice, "alice", "answer", "video")
	w.quiet(alice)
}

func TestNonsenseFromJanusIsRefusedAndUndone(t *testing.T) {
	t.Parallel()
	j := newScriptedJanus(t)
	w := newWorld(t, plainSetup, withJanus(media.Settings{}, j.url))
	alice := w.login("alice")
	for _, c := range [][3]string{
		{"attach", `"janus":"success"`, "client_not_found"},
		{"join", `"janus":"event","plugindata":{"data":{"error_code":499,"error":"at 10.0.0.9"}}`, "client_not_found"},
		{"join", `"janus":"event","plugindata":7`, "client_not_found"},
		{"configure", `"janus":"error","error":{"code":465,"reason":"at 10.0.0.9"}`, "processing_failed"},
		{"configure", `"janus":"event"`, "processing_failed"},
		{"configure", `"janus":"pancake"`, "processing_failed"},
	} {
		w.awaitJanus(true)
		j.spoil.Store(&[2]string{c[0], c[1]})
		signal(alice, "alice", description("offer", "video", "1", smallSDP))
		if refusal := alice.ExpectError(c[2]); strings.Contains(JSON(refusal), "10.0.0.9") {
			t.Errorf("the client learns %v", refusal)
		}
		if c[0] != "attach" {
			room := Get(j.await(t, `{"body":{"request":"create"}}`), "body.room")
			j.await(t, `{"janus":"detach"}`)
			j.await(t, `{"body":{"request":"destroy","room":`+JSON(room)+`}}`)
		}
	}
	j.spoil.Store(&[2]string{"keepalive", `"janus":"error","error":{"code":458}`})
	Eventually(t, "a keepalive", func() bool {
		w.clock.Advance(time.Second)
		return len(w.log.Lines("Janus is not connected")) > 0
	})
	w.awaitJanus(true)
}
