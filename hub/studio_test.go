package hub_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"switchboard/hub"
	"switchboard/hub/media"
	"switchboard/hub/media/janus"
	"switchboard/hub/media/sfu"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/rtc"
)

// mediaNode is a node's media server, or its link to Janus.
type mediaNode struct {
	*media.Service
	janus   *janus.Server
	builtin *sfu.Server
}

// withBuiltinMedia gives each node a server on the real clock, since the clients cannot follow a jump.
func withBuiltinMedia(w *world, _ *hub.Config) {
	w.startMedia = func() *mediaNode {
		server := Must(sfu.New(w.Context(), sfu.Config{Listen: netip.MustParseAddrPort("127.0.0.1:0"), Log: w.log.Logger()}))
		return &mediaNode{Service: media.New(media.Config{Server: server, Log: w.log.Logger(), Clock: w.clock}), builtin: server}
	}
}

type builtinServers struct {
	t     testing.TB
	nodes []*node
}

func (s builtinServers) AwaitCounts(streams, connections int) {
	Eventually(s.t, fmt.Sprintf("%d streams and %d connections", streams, connections), func() bool {
		var published, watched int
		for _, n := range s.nodes {
			status := n.media.builtin.Status()
			published, watched = published+status.Streams, watched+status.Subscribers
		}
		return published == streams && published+watched == connections
	})
}

// withJanus gives each node the next of the URLs.
func withJanus(settings media.Settings, urls ...string) option {
	return withJanusConfig(settings, janus.Config{}, urls...)
}

func withJanusConfig(settings media.Settings, config janus.Config, urls ...string) option {
	return func(w *world, _ *hub.Config) {
		started := 0
		w.startMedia = func() *mediaNode {
			config.URL, config.Log, config.Clock = urls[started%len(urls)], w.log.Logger(), w.clock
			server := janus.New(config)
			started++
			return &mediaNode{media.New(media.Config{Server: server, Settings: settings, Log: w.log.Logger(), Clock: w.clock}), server, nil}
		}
	}
}

func (m *mediaNode) stop(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	m.Close(ctx)
	if m.builtin != nil {
		m.builtin.Close()
	} else {
		m.janus.Close()
	}
}

func (w *world) awaitJanus(connected bool) {
	w.Helper()
	for _, n := range w.nodes {
		Eventually(w, fmt.Sprint("Janus being connected: ", connected), func() bool { return (n.media.janus.Status().Problem == nil) == connected })
	}
}

// call logs users in, each on the next node, and puts them into the call of "r".
func (w *world) call(names ...string) (clients []*Client) {
	w.Helper()
	for _, name := range names {
		clients = append(clients, w.login(name))
	}
	w.enter(clients...)
	for _, name := range names {
		w.setCall(name, 7)
	}
	w.drain(clients...)
	return clients
}

func signal(c *Client, to string, data Object) {
	c.Send(`{"id":"media","type":"message","message":{"recipient":%s,"data":%s}}`, toSession(to), JSON(data))
}

func description(kind, roomType, sid, sdp string) Object {
	return Object{"type": kind, "roomType": roomType, "sid": sid, "payload": Object{"type": kind, "sdp": sdp}}
}

func asking(kind, roomType string) Object { return Object{"type": kind, "roomType": roomType} }

// nextSignal passes over events.
func nextSignal(c *Client) Object {
	for {
		if frame := c.Next(); frame["type"] != "event" {
			return frame
		}
	}
}

func expectSignal(t testing.TB, c *Client, from, kind, roomType string) (sid string, payload any) {
	t.Helper()
	frame := nextSignal(c)
	Like(t, frame, `{"message":{"sender":{"type":"session","sessionid":"$%s"},"data":{"from":"$%[1]s","to":"*","type":%q,"roomType":%q}}}`, from, kind, roomType)
	return Text(frame, "message.data.sid"), Get(frame, "message.data.payload")
}

func expectRefusal(t testing.TB, c *Client, code string) {
	t.Helper()
	Like(t, nextSignal(c), `{"id":"media","type":"error","error":{"code":%q}}`, code)
}

// takeCandidate takes the one that Janus has in the tests' network.
func takeCandidate(t testing.TB, c *Client, p *rtc.Peer, from, roomType, sid string) {
	t.Helper()
	if strings.Contains(p.RemoteDescription().SDP, "a=ice-lite") { // The built-in server has its own in the SDP.
		return
	}
	if got, payload := expectSignal(t, c, from, "candidate", roomType); got != sid {
		t.Fatalf("a candidate has the sid %q, want %q", got, sid)
	} else {
		p.AddCandidate(payload)
	}
}

func publish(t testing.TB, c *Client, name, roomType, sid string, kinds ...string) *rtc.Peer {
	t.Helper()
	p := rtc.NewPublisher(t, kinds...)
	signal(c, name, description("offer", roomType, sid, p.Offer()))
	_, answer := expectSignal(t, c, name, "answer", roomType)
	p.Accept(Text(answer, "sdp"))
	takeCandidate(t, c, p, name, roomType, sid)
	return p
}

// answerOffer takes the offer that is on its way.
func answerOffer(t testing.TB, c *Client, from, roomType string) (_ *rtc.Peer, sid string) {
	t.Helper()
	p := rtc.NewSubscriber(t)
	sid, offer := expectSignal(t, c, from, "offer", roomType)
	signal(c, from, description("answer", roomType, sid, p.Answer(Text(offer, "sdp"))))
	takeCandidate(t, c, p, from, roomType, sid)
	return p, sid
}

func watch(t testing.TB, c *Client, from string) *rtc.Peer {
	t.Helper()
	signal(c, from, asking("requestoffer", "video"))
	p, _ := answerOffer(t, c, from, "video")
	return p
}

func everything() []string { return []string{"audio", "video", "data"} }
