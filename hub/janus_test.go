package hub_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"switchboard/hub"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/rtc"
	"switchboard/internal/testkit/services"
)

// janusStudio has the tests that concern Janus alone.
type janusStudio struct {
	w     *world
	janus *services.JanusServer
}

func TestFaultsOfJanus(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	for _, s := range []setup{plainSetup, clusterSetup} {
		t.Run(s.name, func(t *testing.T) {
			RunMethods(t, func(t *testing.T) janusStudio {
				server := services.Janus(t)
				w := newWorld(t, s, withJanus(media.Settings{}, server.URL))
				w.awaitJanus(true)
				return janusStudio{w, server}
			})
		})
	}
}

func (s janusStudio) RestartOfJanus(t *testing.T) {
	w := s.w
	clients := w.call("alice", "bob")
	alice, bob := clients[0], clients[1]
	publish(t, alice, "alice", "video", "1", "audio")
	watch(t, bob, "alice").Await("audio")
	s.janus.Kill()
	w.awaitJanus(false)
	w.log.Await("Janus is not connected")
	signal(alice, "alice", description("offer", "video", "2", rtc.NewPublisher(t, "audio").Offer()))
	expectRefusal(t, alice, "client_not_found")
	signal(alice, "bob", asking("reaction", "video"))
	bob.ExpectLike(`{"message":{"data":{"type":"reaction"}}}`)

	s.janus.Start()
	w.awaitJanus(true)
	publish(t, alice, "alice", "video", "3", everything()...)
	watch(t, bob, "alice").Await(everything()...)
	s.janus.AwaitCounts(1, 2)
}

func (s janusStudio) StallOfJanusLeavesNothingBehind(t *testing.T) {
	w := s.w
	clients := w.call("alice", "bob")
	alice, bob := clients[0], clients[1]
	publish(t, alice, "alice", "video", "1", "audio")
	view := watch(t, bob, "alice")
	view.Await("audio")
	s.janus.Signal(syscall.SIGSTOP)
	timers := w.clock.Started()
	signal(bob, "bob", description("offer", "video", "1", rtc.NewPublisher(t, "audio").Offer()))
	Eventually(t, "the wait for Janus", func() bool { return w.clock.Started() >= timers+2 })
	signal(bob, "alice", asking("reaction", "video"))
	alice.ExpectLike(`{"message":{"data":{"type":"reaction"}}}`)
	w.clock.Advance(10 * time.Second)
	expectRefusal(t, bob, "client_not_found")
	s.janus.Signal(syscall.SIGCONT)
	view.Await("audio")
	publish(t, bob, "bob", "video", "2", "audio")
	s.janus.AwaitCounts(2, 3)
}

func TestRoomsOfALostConnectionAreDestroyed(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	server := services.Janus(t)
	relay := NewRelay(t, server.Addr)
	w := newWorld(t, clusterSetup, withJanus(media.Settings{}, "ws://"+relay.Addr, server.URL))
	w.awaitJanus(true)
	publish(t, w.loginAt(w.nodes[0], "alice"), "alice", "video", "1", "audio")
	publish(t, w.loginAt(w.nodes[1], "bob"), "bob", "video", "1", "audio")
	relay.Cut()
	server.AwaitCounts(1, 1)
	HasText(t, w.names.Shorten(JSON(server.Rooms())), "$bob|video")
}

func TestCallThroughAJanusWithSecretsAndStringIDs(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	server := services.JanusWith(t, services.JanusSettings{General: `api_secret = "outer"; token_auth = true`, Videoroom: `admin_key = "inner"; string_ids = true`})
	relay := NewRelay(t, server.Addr)
	w := newWorld(t, plainSetup, withJanusConfig(media.Settings{}, janus.Config{APISecret: "outer", AdminKey: "inner"}, "ws://"+relay.Addr))
	w.awaitJanus(true)
	clients := w.call("alice", "bob")
	publish(t, clients[0], "alice", "video", "1", everything()...)
	watch(t, clients[1], "alice").Await(everything()...)
	publish(t, clients[1], "bob", "video", "1", "audio")
	server.AwaitCounts(2, 3)
	w.setCall("alice", 0)
	server.AwaitCounts(1, 1)
	relay.Cut() // The next connection finds the room that is left by its name.
	server.AwaitCounts(0, 0)
}

func TestOffersChooseBitratesAndCodecs(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	server := services.Janus(t)
	w := newWorld(t, plainSetup, withJanus(media.Settings{MaxStreamBitrate: 900_000}, server.URL), func(_ *world, c *hub.Config) {
		c.Backends.Backends[0].Bandwidth.MaxScreenBitrate = 700_000
	})
	alice := w.login("alice")
	alice.Send(joinFrame("r", "nc"))
	alice.ExpectLike(`{"room":{"bandwidth":{"maxstreambitrate":900000,"maxscreenbitrate":700000}}}`)
	for i, c := range []struct {
		roomType string
		wishes   Object
		want     string
	}{
		{"video", Object{}, `{"bitrate":900000,"audiocodec":"opus","videocodec":"vp8"}`},
		{"video", Object{"bitrate": 1e12}, `{"bitrate":900000}`},
		{"video", Object{"bitrate": 100_000, "videocodec": "vp9,h264", "audiocodec": "pcmu", "vp9profile": "0"}, `{"bitrate":100000,"audiocodec":"pcmu","videocodec":"vp9,h264"}`},
		{"screen", Object{"bitrate": 800_000}, `{"bitrate":700000}`},
	} {
		offer := description("offer", c.roomType, fmt.Sprint(i), rtc.NewPublisher(t, "audio", "video").Offer())
		maps.Copy(offer, c.wishes)
		signal(alice, "alice", offer)
		alice.SkipTo(`{"message":{"data":{"type":"answer","sid":"%d"}}}`, i)
		rooms := slices.DeleteFunc(server.Rooms(), func(room any) bool { return !strings.Contains(Text(room, "description"), "|"+c.roomType) })
		Like(t, rooms, "["+c.want+"]")
	}
}
