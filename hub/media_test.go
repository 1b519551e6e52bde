package hub_test

import (
	"cmp"
	"context"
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
	connects atomic.Bool               // whether a publisher is connected after its offer
	events   chan string               // what it says unasked, once the spoiled request has come
	spoil    atomic.Pointer[[2]string] // a request's name, and the members of its answer
}

func newScriptedJanus(t testing.TB) *scriptedJanus {
	j := &scriptedJanus{requests: make(chan Object, 10_000), events: make(chan string, 1)}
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
			if name == "join" && Text(request, "body.ptype") == "subscriber" {
				answer = fmt.Sprintf(`"janus":"event","sender":%v,"jsep":{"type":"offer","sdp":"the offer"}`, request["handle_id"])
			} else if name == "configure" && request["jsep"] != nil && j.connects.Load() {
				_ = socket.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"janus":"webrtcup","sender":%v}`, request["handle_id"]))
			}
			if spoil := j.spoil.Load(); spoil[0] == name {
				answer = spoil[1]
				if len(j.events) > 0 {
					_ = socket.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"sender":%v,%s}`, request["handle_id"], <-j.events))
				}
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
				description("offer", "video", "", smallSDP+strings.Repeat("m=video 9 UDP/TLS/RTP/SAVPF 96\r\n", 16)),
				description("answer", "video", "", smallSDP+strings.Repeat("a=candidate:1 1 udp 1 192.0.2.1 9 typ host\r\n", 1000)),
				description("offer", "video", "", "v=0\r\n"), description("offer", "video", "", smallSDP+"a=candidate:1 1 udp\r\n"),
			},
			"no_candidate": {asking("candidate", "video")},
			"invalid_candidate": {
				candidate("candidate:1 1 udp 1 192.0.2.1 9 typ host ufrag " + strings.Repeat("x", 1024)),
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

func TestGuestOutsideARoomPublishesNothing(t *testing.T) {
	onOneNodeAndTwo(t, func(w *world) {
		guest := w.login("guest")
		signal(guest, "guest", description("offer", "video", "", smallSDP))
		expectRefusal(w, guest, "not_allowed")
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
	w := newWorld(t, plainSetup, withJanus(media.Settings{Timeout: time.Hour}, newScriptedJanus(t).url)) // The megabytes are slow under the race detector.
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
	j.await(t, `{"body":{"request":"destroy"}}`) // of the room that the server tries out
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

// scriptedCall has bob watching alice, with his offer still unanswered. Its clock stands still, so nothing times out.
type scriptedCall struct {
	*world
	janus      *scriptedJanus
	alice, bob *Client
	sid        string
}

func TestScriptedCall(t *testing.T) {
	t.Parallel()
	RunMethods(t, func(t *testing.T) *scriptedCall {
		c := &scriptedCall{janus: newScriptedJanus(t)}
		c.janus.connects.Store(true)
		c.world = newWorld(t, plainSetup, withJanus(media.Settings{}, c.janus.url))
		clients := c.call("alice", "bob")
		c.alice, c.bob = clients[0], clients[1]
		signal(c.alice, "alice", description("offer", "video", "1", smallSDP))
		expectSignal(t, c.alice, "alice", "answer", "video")
		signal(c.bob, "alice", asking("requestoffer", "video"))
		c.sid, _ = expectSignal(t, c.bob, "alice", "offer", "video")
		c.clock.Freeze()
		return c
	})
}

// silence makes Janus reply to a request with nothing but its ack, and say event instead.
func (c *scriptedCall) silence(request, event string) {
	c.janus.events <- event
	c.janus.spoil.Store(&[2]string{request, `"janus":"ack"`})
}

func (c *scriptedCall) OfferOfJanusCrossesARenewal(t *testing.T) {
	signal(c.bob, "alice", description("answer", "video", c.sid, smallSDP))
	c.silence("configure", `"janus":"event","jsep":{"type":"offer","sdp":"its own offer"}`)
	signal(c.bob, "alice", Object{"type": "requestoffer", "roomType": "video", "sid": c.sid})
	_, offer := expectSignal(t, c.bob, "alice", "offer", "video")
	Like(t, offer, `{"sdp":"its own offer"}`)
}

func (c *scriptedCall) HangUpEndsTheWaitForAReply(t *testing.T) {
	started := time.Now()
	c.silence("start", `"janus":"hangup"`)
	signal(c.bob, "alice", description("answer", "video", c.sid, smallSDP))
	Like(t, nextSignal(c.bob), `{"error":{"code":"processing_failed","message":"The media server could not do this."}}`)
	if waited := time.Since(started); waited >= 10*time.Second {
		t.Errorf("the refusal took %v", waited)
	}
}

func (c *scriptedCall) FloodOfNegotiationsIsRefusedAtItsSender(t *testing.T) {
	for range 40 {
		signal(c.alice, "bob", asking("sendoffer", "video"))
		expectSignal(t, c.bob, "alice", "offer", "video")
	}
	signal(c.alice, "bob", asking("sendoffer", "video"))
	expectRefusal(t, c.alice, "processing_failed")
	signal(c.bob, "alice", asking("requestoffer", "video"))
	expectSignal(t, c.bob, "alice", "offer", "video")

	c.clock.Advance(time.Second)
	signal(c.alice, "bob", asking("sendoffer", "video"))
	expectSignal(t, c.bob, "alice", "offer", "video")
}

func (c *scriptedCall) FailingOffersCountToo(t *testing.T) {
	c.janus.spoil.Store(&[2]string{"configure", `"janus":"error","error":{"code":465}`})
	for range 40 {
		signal(c.bob, "bob", description("offer", "video", "1", smallSDP))
		Like(t, nextSignal(c.bob), `{"error":{"message":"The media server could not do this."}}`)
	}
	signal(c.bob, "bob", description("offer", "video", "1", smallSDP))
	HasText(t, JSON(nextSignal(c.bob)), "too many messages")
}

func (c *scriptedCall) PublishersFloodLeavesRoomForTheViewer(t *testing.T) {
	c.janus.spoil.Store(&[2]string{"start", `"janus":"ack"`})
	signal(c.bob, "alice", description("answer", "video", c.sid, smallSDP)) // The rest waits behind it.
	c.janus.await(t, `{"body":{"request":"start"}}`)
	for range 520 {
		signal(c.alice, "bob", asking("sendoffer", "video"))
	}
	expectRefusal(t, c.alice, "processing_failed")
	c.alice.Drain()
	signal(c.bob, "alice", candidate("candidate:1 1 udp 1 192.0.2.1 9 typ host"))
	c.quiet(c.bob)
}

func (c *scriptedCall) CandidatesOfAConnectionAreLimited(t *testing.T) {
	trickle := func() { signal(c.bob, "alice", candidate("candidate:1 1 udp 1 192.0.2.1 9 typ host")) }
	for range 4 {
		for range 250 {
			trickle()
		}
		for range 250 {
			c.janus.await(t, `{"janus":"trickle"}`)
		}
		signal(c.bob, "alice", Object{"type": "answer", "roomType": "video", "sid": "stale", "payload": Object{"sdp": smallSDP}})
		expectRefusal(t, c.bob, "processing_failed") // So no step is left that the clock could time out.
		c.clock.Advance(13 * time.Second)
		c.bob.Sync()
	}
	trickle()
	HasText(t, JSON(nextSignal(c.bob)), "1000 candidates")
}

func TestKeepalivesFollowJanussSessionTimeout(t *testing.T) {
	t.Parallel()
	j := newScriptedJanus(t)
	j.spoil.Store(&[2]string{"info", `"janus":"server_info","session-timeout":8,"data_channels":true,"plugins":{"janus.plugin.videoroom":{}}`})
	w := newWorld(t, plainSetup, withJanus(media.Settings{}, j.url))
	w.awaitJanus(true)
	connected := w.clock.Now()
	Eventually(t, "a keepalive", func() bool {
		if len(j.requests) == 0 {
			w.clock.Advance(20 * time.Millisecond)
			return false
		}
		return Contains(<-j.requests, `{"janus":"keepalive"}`)
	})
	if silence := w.clock.Now().Sub(connected); silence >= 8*time.Second {
		t.Errorf("the first keepalive comes after %v", silence)
	}
}

// faultyServer is a media server with a bug that strikes at one stream's second offer.
type faultyServer struct{ closed chan struct{} }

type faultyPublisher struct {
	media.Publisher
	closed chan struct{}
	screen bool
	offers int
}

func (s faultyServer) Publish(_ context.Context, stream media.Stream, _ media.Listener) (media.Publisher, error) {
	return &faultyPublisher{closed: s.closed, screen: stream.Screen}, nil
}

func (p *faultyPublisher) Answer(context.Context, string) (string, error) {
	if p.offers++; p.screen && p.offers == 2 {
		panic("a bug")
	}
	return "the answer", nil
}

func (p *faultyPublisher) Close() { p.closed <- struct{}{} }

func TestPanicInAMediaServerEndsOneConnection(t *testing.T) {
	t.Parallel()
	server := faultyServer{make(chan struct{}, 3)}
	w := newWorld(t, plainSetup, func(w *world, c *hub.Config) {
		c.Media = media.New(media.Config{Server: server, Clock: w.clock})
	})
	alice := w.login("alice")
	offer := func(roomType string) { signal(alice, "alice", description("offer", roomType, "1", smallSDP)) }
	for _, roomType := range []string{"video", "screen"} {
		offer(roomType)
		expectSignal(t, alice, "alice", "answer", roomType)
	}
	offer("screen")
	expectRefusal(t, alice, "processing_failed")
	Eventually(t, "the end of the connection", func() bool { return len(server.closed) == 1 })
	for _, roomType := range []string{"video", "screen"} {
		offer(roomType)
		expectSignal(t, alice, "alice", "answer", roomType)
	}
}
