package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"syscall"
	"testing"

	"switchboard/internal/rtcclient"
	. "switchboard/internal/testkit"
)

const builtinMedia = "[mcu]\ntype = builtin\nlisten = 127.0.0.1:0\n"

// publishCamera knows its answer by the sid, since a resume may repeat an earlier one.
func publishCamera(t *testing.T, c *Client) {
	conn := Must(rtcclient.New())
	t.Cleanup(conn.Close)
	c.Send(`{"type":"message","message":{"recipient":{"type":"session","sessionid":%q},"data":{"type":"offer","roomType":"video","sid":%q,"payload":{"sdp":%q}}}}`,
		c.SessionID, conn.Ufrag, conn.Offer(1))
	remote := Must(rtcclient.Describe(Text(c.SkipTo(`{"message":{"data":{"type":"answer","sid":%q}}}`, conn.Ufrag), "message.data.payload.sdp")))
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	if err := conn.Connect(ctx, Must(net.Dial("udp", remote.Address)), remote); err != nil {
		t.Fatal(err)
	}
}

func TestDoctorShowsTheMediaPort(t *testing.T) {
	t.Parallel()
	cloud, address, port := NewCloud(t, nil), FreeAddress(), FreeAddress()
	settings := settingsFor(cloud) + fmt.Sprintf("[http]\nlisten = %s\n[mcu]\ntype = builtin\nlisten = %s\n", address, port)
	server := launch(t, settings)
	server.Log.Await("the media server is listening", port)
	alice := loginAt(t, server.address("msg=listening"), cloud, "alice")
	examine(t, settings).expectWarning("media addresses", "clients are offered "+port, "only this machine")
	Like(t, getJSON(t, address, "/api/v1/serverinfo"), `{"sfu":{"mode":"builtin","builtin":{"candidates":[%q]}}}`, port)

	publishCamera(t, alice)
	Like(t, getJSON(t, address, "/api/v1/stats"), `{"mcu":{"connected":true,"publishers":1}}`)
	link := Must(net.Dial("udp", port))
	defer link.Close()
	Must(link.Write([]byte("\x00\x01\x00\x00\x21\x12\xa4\x42transaction.")))
	examine(t, settings).expectWarning("media port", "STUN or TURN", "Talk's settings")
	launch(t, settingsFor(cloud)+"[mcu]\ntype = builtin\nlisten = "+port).expectExit(1, "the media server cannot listen", "each node needs its own")
}

func TestUnusableOfferIsExplainedToItsSender(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	alice := loginAt(t, launch(t, settingsFor(cloud)+builtinMedia).address("msg=listening"), cloud, "alice")
	alice.Send(`{"type":"message","message":{"recipient":{"type":"session","sessionid":%q},"data":{"type":"offer","roomType":"video","payload":{"sdp":%q}}}}`,
		alice.SessionID, "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nt=0 0\r\nm=audio 9 UDP/TLS/RTP/SAVPF 111\r\na=mid:0\r\na=rtpmap:111 opus/48000/2\r\n")
	alice.ExpectLike(`{"error":{"code":"invalid_sdp","message":"The SDP cannot be used: it has no valid ice-ufrag and ice-pwd."}}`)
	publishCamera(t, alice)
}

func TestDrainWaitsForTheStreamOfASessionThatHasMoved(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, 2, builtinMedia)
	alice := loginAt(t, d.addresses[0], d.cloud, "alice")
	alice.Send(`{"type":"room","room":{"roomid":"r","sessionid":"a"}}`)
	alice.SkipTo(`{"event":{"type":"join"}}`)
	Must(http.DefaultClient.Do(d.cloud.RoomRequest("http://"+d.addresses[0]+"/api/v1/room/r", `{"type":"incall","incall":{"incall":7,"all":true}}`))).Body.Close()
	publishCamera(t, alice)
	d.nodes[0].Signal(syscall.SIGUSR1)
	Eventually(t, "the listener closing", func() bool { return get(d.addresses[0], "/readyz") == "refused" })
	alice = resumeAt(t, d.addresses[1], alice)
	d.nodes[0].Log.Await("draining: waiting for calls", "streams=1")

	Must(http.DefaultClient.Do(d.cloud.RoomRequest("http://"+d.addresses[1]+"/api/v1/room/r", `{"type":"incall","incall":{"incall":0,"all":true}}`))).Body.Close()
	d.nodes[0].expectExit(0, "drained")
	publishCamera(t, alice)
}
