package hub_test

import (
	"fmt"
	"testing"
	"time"

	"go.uber.org/goleak"

	"switchboard/hub/media"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/rtc"
	"switchboard/internal/testkit/services"
)

type mediaServer interface {
	AwaitCounts(streams, connections int)
}

// studio is a world with a real media server. Each of its exported methods with a *testing.T is a test,
// on both media servers, and on one node and on two.
type studio struct {
	w      *world
	server mediaServer
}

func newStudio(t *testing.T, builtin bool, s setup) *studio {
	if builtin {
		w := newWorld(t, s, withBuiltinMedia)
		return &studio{w, builtinServers{t, w.nodes}}
	}
	server := services.Janus(t)
	w := newWorld(t, s, withJanus(media.Settings{}, server.URL))
	w.awaitJanus(true)
	return &studio{w, server}
}

func onBothServers(t *testing.T, test func(t *testing.T, builtin bool)) {
	if services.OwnNetwork(t) {
		t.Run("built in", func(t *testing.T) { test(t, true) })
		t.Run("Janus", func(t *testing.T) { test(t, false) })
	}
}

func TestCallsThroughAMediaServer(t *testing.T) {
	onBothServers(t, func(t *testing.T, builtin bool) {
		for _, s := range []setup{plainSetup, clusterSetup} {
			t.Run(s.name, func(t *testing.T) { RunMethods(t, func(t *testing.T) *studio { return newStudio(t, builtin, s) }) })
		}
	})
}

func (s *studio) MediaReachesViewers(t *testing.T) {
	w := s.w
	clients := w.call("alice", "bob", "carol")
	alice, bob, carol := clients[0], clients[1], clients[2]
	// Waiting for a publisher holds up nothing.
	signal(bob, "alice", asking("requestoffer", "video"))
	signal(bob, "alice", asking("raiseHand", "video"))
	alice.ExpectLike(`{"message":{"data":{"type":"raiseHand"}}}`)
	camera := publish(t, alice, "alice", "video", "1", everything()...)
	view, sid := answerOffer(t, bob, "alice", "video")
	view.Await(everything()...)
	watch(t, carol, "alice").Await(everything()...)

	renewal := asking("requestoffer", "video")
	renewal["sid"] = sid
	signal(bob, "alice", renewal)
	again, offer := expectSignal(t, bob, "alice", "offer", "video")
	signal(bob, "alice", description("answer", "video", "", view.Answer(Text(offer, "sdp"))))
	signal(alice, "alice", description("offer", "video", "1", camera.Offer()))
	_, answer := expectSignal(t, alice, "alice", "answer", "video")
	camera.Accept(Text(answer, "sdp"))
	if view.Await(everything()...); again != sid {
		t.Errorf("the renewed offer has the sid %q, want %q", again, sid)
	}

	signal(bob, "alice", Object{"type": "selectStream", "roomType": "video", "payload": Object{"video": false}})
	Eventually(t, "the video's pause", func() bool {
		before := view.Count("video")
		view.Await("audio")
		return view.Count("video") == before
	})
	signal(bob, "alice", Object{"type": "selectStream", "roomType": "video", "payload": Object{"video": true}})
	view.Await("video")
	s.server.AwaitCounts(1, 3)

	w.setCall("carol", 0)
	s.server.AwaitCounts(1, 2)
	w.notify("incall", `{"incall":0,"all":true}`)
	view.AwaitEnd()
	s.server.AwaitCounts(0, 0)
}

func (s *studio) RenewalBeforeTheAnswerBlocksNothing(t *testing.T) {
	clients := s.w.call("alice", "bob")
	alice, bob, view := clients[0], clients[1], rtc.NewSubscriber(t)
	publish(t, alice, "alice", "video", "1", everything()...)
	signal(bob, "alice", asking("requestoffer", "video"))
	sid, offer := expectSignal(t, bob, "alice", "offer", "video")
	_, builtin := s.server.(builtinServers)
	var found any
	if !builtin {
		_, found = expectSignal(t, bob, "alice", "candidate", "video")
	}
	renew := func(from *Client, to, kind string) any {
		signal(from, to, Object{"type": kind, "roomType": "video", "sid": sid, "payload": Object{"video": true}})
		again, offer := expectSignal(t, bob, "alice", "offer", "video")
		if again != sid {
			t.Fatalf("the renewed offer has the sid %q, want %q", again, sid)
		}
		return offer
	}
	answer := func(offers ...any) {
		for _, offer := range offers {
			signal(bob, "alice", description("answer", "video", sid, view.Answer(Text(offer, "sdp"))))
		}
	}
	answer(offer, renew(bob, "alice", "requestoffer"), renew(alice, "bob", "sendoffer"))
	if !builtin {
		view.AddCandidate(found)
	}
	view.Await(everything()...)

	second := renew(bob, "alice", "requestoffer")
	if Text(second, "sdp") == Text(offer, "sdp") {
		t.Error("an offer is repeated after its answer")
	}
	// An answer that the media server refuses leaves the offer open.
	signal(bob, "alice", description("answer", "video", sid, smallSDP))
	if builtin {
		expectRefusal(t, bob, "invalid_sdp")
	} else {
		expectRefusal(t, bob, "processing_failed")
	}
	answer(second, renew(bob, "alice", "requestoffer"))
	answer(renew(bob, "alice", "requestoffer"))
	view.Await(everything()...)
	s.w.quiet(alice, bob)
}

func (s *studio) ScreensAndSimulcast(t *testing.T) {
	w := s.w
	clients := w.call("alice", "bob")
	alice, bob := clients[0], clients[1]
	publish(t, alice, "alice", "video", "1", "simulcast")
	signal(bob, "alice", Object{"type": "requestoffer", "roomType": "video", "payload": Object{"substream": 0}})
	view, _ := answerOffer(t, bob, "alice", "video")
	view.AwaitLayer('l')
	for substream, rid := range []byte("lmh") {
		signal(bob, "alice", Object{"type": "selectStream", "roomType": "video", "payload": Object{"substream": substream, "temporal": substream}})
		view.AwaitLayer(rid)
	}

	publish(t, alice, "alice", "screen", "2", "video")
	signal(alice, "bob", asking("sendoffer", "screen"))
	screen, _ := answerOffer(t, bob, "alice", "screen")
	screen.Await("video")

	// Talk's web client sends sendoffer ahead of its offer, so the last screen must not be taken for the next.
	signal(alice, "alice", asking("unshareScreen", "screen"))
	signal(alice, "bob", asking("sendoffer", "screen"))
	publish(t, alice, "alice", "screen", "3", "video")
	screen, _ = answerOffer(t, bob, "alice", "screen")
	screen.Await("video")
	signal(alice, "alice", asking("unshareScreen", "screen"))
	screen.AwaitEnd()
	s.server.AwaitCounts(1, 2)
	view.Await("video")
}

func (s *studio) LosingAPermissionStopsTheStream(t *testing.T) {
	w := s.w
	clients := w.call("alice", "bob")
	alice, bob := clients[0], clients[1]
	permit := func(permissions string) {
		w.notify("participants", `{"changed":[{"sessionId":"nc-alice","permissions":[`+permissions+`]}]}`)
	}
	publish(t, alice, "alice", "video", "1", "audio")
	publish(t, alice, "alice", "screen", "2", "video")
	publish(t, bob, "bob", "video", "1", "audio")
	view, ofBob := watch(t, bob, "alice"), watch(t, alice, "bob")
	permit(`"publish-audio","publish-screen"`)
	view.Await("audio")
	signal(alice, "alice", description("offer", "video", "3", rtc.NewPublisher(t, "audio", "video").Offer()))
	expectRefusal(t, alice, "not_allowed")
	s.server.AwaitCounts(3, 5)

	permit(``)
	view.AwaitEnd()
	s.server.AwaitCounts(1, 2)
	ofBob.Await("audio")
	for _, data := range []Object{description("offer", "screen", "4", rtc.NewPublisher(t, "data").Offer()), asking("endOfCandidates", "video")} {
		signal(alice, "alice", data)
		expectRefusal(t, alice, "not_allowed")
	}
	permit(`"publish-media"`)
	publish(t, alice, "alice", "video", "5", "audio", "video")
	watch(t, bob, "alice").Await("audio", "video")

	// What was published before joining is judged then.
	w.grant(map[string][]string{"carol": {}})
	carol := w.login("carol")
	publish(t, carol, "carol", "video", "1", "audio")
	w.enter(carol)
	s.server.AwaitCounts(2, 4)
}

func (s *studio) NewConnectionsReplaceOldOnes(t *testing.T) {
	clients := s.w.call("alice", "bob")
	alice, bob := clients[0], clients[1]
	publish(t, alice, "alice", "video", "old", "audio")
	view := watch(t, bob, "alice")
	for _, sid := range []string{"new", "", ""} { // Talk for Android sets none
		view.Await("audio")
		publish(t, alice, "alice", "video", sid, "audio")
		view.AwaitEnd()
		view = watch(t, bob, "alice")
	}
	view.Await("audio")
	watch(t, bob, "alice").Await("audio")
	s.server.AwaitCounts(1, 2)
	for _, c := range clients {
		signal(c, "alice", Object{"type": "candidate", "roomType": "video", "sid": "old", "payload": Object{"candidate": Object{"candidate": ""}}})
		expectRefusal(t, c, "processing_failed")
	}
}

func (s *studio) FederatedUserCallsThroughTheHost(t *testing.T) {
	home := newWorld(t, plainSetup)
	far := &abroad{world: s.w, relay: NewRelay(t, s.w.url())}
	home.names, far.bob = far.names, far.call("bob")[0]
	alice := home.login("alice")
	alice.Send(far.joinFrame("far", "r", "alice"))
	far.names.Add("visitor", Text(List(far.bob.SkipTo(joined(`{"federated":true}`)), "event.join")[0], "sessionid"))
	alice.SkipTo(`{"id":"far"}`)
	far.setCall("alice", 7)
	publish(t, alice, "alice", "video", "1", everything()...)
	publish(t, far.bob, "bob", "video", "1", everything()...)
	watch(t, alice, "bob").Await(everything()...)
	watch(t, far.bob, "visitor").Await(everything()...)
	alice.Send(`{"type":"bye"}`)
	s.server.AwaitCounts(1, 1)
}

func TestMediaWhenSessionsMove(t *testing.T) { onBothServers(t, testMediaWhenSessionsMove) }

func testMediaWhenSessionsMove(t *testing.T, builtin bool) {
	var w *world
	var first, second mediaServer // Each node has one of its own.
	if builtin {
		w = newWorld(t, clusterSetup, shortLease, withBuiltinMedia)
		first, second = builtinServers{t, []*node{w.nodes[0]}}, builtinServers{t, []*node{w.nodes[1]}}
	} else {
		one, two := services.Janus(t), services.Janus(t)
		w = newWorld(t, clusterSetup, shortLease, withJanus(media.Settings{}, one.URL, two.URL))
		w.awaitJanus(true)
		first, second = one, two
	}
	one, two := w.nodes[0], w.nodes[1]
	alice, bob := w.loginAt(one, "alice"), w.loginAt(two, "bob")
	w.enter(alice, bob)
	w.notify("incall", `{"incall":7,"all":true}`)
	publish(t, alice, "alice", "video", "1", "audio")
	view := watch(t, bob, "alice")
	view.Await("audio")

	alice, _ = w.resumeAt(two, alice, true)
	bob, _ = w.resumeAt(one, bob, true)
	view.Await("audio")
	publish(t, alice, "alice", "screen", "2", "video")
	bob, _ = w.resumeAt(two, bob, true)
	view = watch(t, bob, "alice")
	view.Await("audio")
	first.AwaitCounts(2, 3)

	one.stop()
	view.AwaitEnd()
	first.AwaitCounts(0, 0)
	expectRebuild(alice, "alice", "bob")
	expectRebuild(bob, "alice")
	publish(t, alice, "alice", "video", "3", "audio")
	watch(t, bob, "alice").Await("audio")
	second.AwaitCounts(1, 2)
}

func TestFiveHundredRoundsLeaveNothingBehind(t *testing.T) { onBothServers(t, testFiveHundredRounds) }

func testFiveHundredRounds(t *testing.T, builtin bool) {
	s := newStudio(t, builtin, plainSetup)
	w := s.w
	host := w.call("host")[0]
	publish(t, host, "host", "video", "1", "audio")
	first := w.call("first")[0]
	view := watch(t, first, "host")
	view.Await("audio")
	view.Close()
	first.Send(`{"type":"bye"}`)
	unconnected := rtc.NewPublisher(t, everything()...)
	offer := unconnected.Offer()
	unconnected.Close()
	w.http.CloseIdleConnections()
	before := goleak.IgnoreCurrent()
	for round := range 500 {
		name := fmt.Sprint("user", round, "x")
		c := w.login(name)
		w.join(c, "r", "nc-"+name)
		w.setCall(name, 7)
		var peers []*rtc.Peer
		if round%21 == 0 {
			peers = append(peers, publish(t, c, name, "video", "1", everything()...), watch(t, c, "host"), watch(t, host, name))
			peers[2].Await("audio")
		} else {
			signal(c, name, description("offer", "video", "1", offer))
			signal(c, "host", asking("requestoffer", "video"))
			if round%3 != 0 { // the others leave in the midst of it
				c.SkipTo(`{"message":{"data":{"type":"offer"}}}`)
			}
		}
		switch round % 4 {
		case 0:
			w.setCall(name, 0)
		case 1:
			c.Send(outside)
		case 2:
			c.Send(`{"type":"bye"}`)
		}
		c.Cut()
		for _, p := range peers {
			p.Close()
		}
	}
	Eventually(t, "the dropped connections", func() bool { return w.nodes[0].hub.Connected() == 1 })
	for range 35 { // through the resume window, in steps that let keepalives be answered
		w.clock.Advance(time.Second)
		host.Sync()
	}
	s.server.AwaitCounts(1, 1)
	if counts := w.nodes[0].media.Counts()["video"]; counts.Publishers != 1 || counts.Subscribers != 0 || counts.SubscribersTotal < 300 {
		t.Errorf("the counts are %+v", counts)
	}
	w.http.CloseIdleConnections()
	w.cloud.Close() // A ping that is under way could otherwise open a new connection.
	goleak.VerifyNone(t, before)
}
