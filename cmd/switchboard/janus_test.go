package main

import (
	"fmt"
	"testing"

	"switchboard/internal/testkit/services"
)

// watchAll waits until new frames are decoded in that many tiles of a kind.
func (v visitor) watchAll(tile string, count int) {
	v.t.Helper()
	videos := fmt.Sprintf(`[...document.querySelectorAll(".tile.remote.%s video:not([hidden])")]`, tile)
	v.Eval(videos + `.forEach((video) => (video.seen = video.getVideoPlaybackQuality().totalVideoFrames))`)
	v.Await(fmt.Sprintf(`%s.filter((video) => video.getVideoPlaybackQuality().totalVideoFrames > (video.seen = Math.min(video.seen ?? 0,
		video.getVideoPlaybackQuality().totalVideoFrames)) + 2).length === %d`, videos, count))
}

func TestThreePagesCallThroughJanus(t *testing.T) {
	if !services.OwnNetwork(t) {
		return
	}
	janus := services.Janus(t)
	t.Setenv("SWITCHBOARD_MCU_URL", janus.URL)
	s := newPageSite(t, directly)
	user := s.signIn()
	link := user.createPublic("Large")
	first, second := s.joinAsGuest(link, "First"), s.joinAsGuest(link, "Second")
	user.Press("Start call")
	first.Press("Join call")
	user.See(".tile.own video", "")
	user.Press("Share screen")
	second.Press("Join call")
	for _, v := range []visitor{user, first, second} {
		v.watchAll("camera", 2)
		v.Await(`[...document.querySelectorAll(".tile.remote.camera audio")].every((audio) => audio.srcObject?.getTracks()[0].muted === false)`)
	}
	second.watchAll("screen", 1)
	janus.AwaitCounts(4, 12)
	user.Press("Stop sharing")
	second.Miss(".tile.screen", "")
	first.Press("Mute")
	second.See(".tile.remote span", "Muted")
	first.Press("Leave call")
	janus.AwaitCounts(2, 4)

	janus.Kill()
	janus.Start()
	user.say("Chat goes on", second)
	janus.AwaitCounts(2, 4)
	user.watchAll("camera", 1)
	second.watchAll("camera", 1)
}
