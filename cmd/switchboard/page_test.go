package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/chromium"
)

const pagePassword = "correct horse battery"

// pageSite is the built-in backend, and a browser to visit it with.
type pageSite struct {
	t       testing.TB
	url     string
	address string
	data    string
	server  *Process
	browser context.Context
}

// newPageSite starts the server. front returns its public URL, given its address.
func newPageSite(t testing.TB, front func(address string) string, flags ...chromedp.ExecAllocatorOption) *pageSite {
	s := &pageSite{t: t, address: FreeAddress(), data: t.TempDir(), browser: chromium.Start(t, slices.Concat(chromium.FakeDevices, flags)...)}
	s.url = front(s.address)
	s.start()
	return s
}

func directly(address string) string { return "http://" + address }

func (s *pageSite) command(args ...string) *exec.Cmd {
	cmd := exec.Command(Must(os.Executable()), args...)
	cmd.Dir = s.data
	cmd.Env = append(os.Environ(), beServer+"=1", "GORACE=halt_on_error=1 atexit_sleep_ms=0", "SWITCHBOARD_HTTP_LISTEN="+s.address,
		"SWITCHBOARD_BUILTIN_URL="+s.url, "SWITCHBOARD_BUILTIN_DATA="+s.data, "SWITCHBOARD_ADMIN_PASSWORD="+pagePassword)
	return cmd
}

func (s *pageSite) start() {
	s.server = Spawn(s.t, s.command())
	s.server.Log.Await("msg=listening")
}

func (s *pageSite) setUser(verb, name string) {
	s.t.Helper()
	cmd := s.command("user", verb, name)
	cmd.Stdin = strings.NewReader(pagePassword + "\n")
	if output, err := cmd.CombinedOutput(); err != nil {
		s.t.Fatalf("%v: %s", err, output)
	}
}

// visitor is a person with a browser profile of their own.
type visitor struct {
	*chromium.Tab
	t testing.TB
}

func (s *pageSite) visit(url string) visitor {
	s.t.Helper()
	v := visitor{chromium.NewProfile(s.browser, s.t), s.t}
	v.Do("resize", chromedp.EmulateViewport(1200, 720))
	v.Open(url)
	return v
}

func (s *pageSite) signIn() visitor {
	s.t.Helper()
	v := s.visit(s.url + "/")
	v.Type("[name=user]", "admin\t"+pagePassword+"\n")
	v.See("main", "Welcome")
	return v
}

func (s *pageSite) joinAsGuest(link, name string) visitor {
	s.t.Helper()
	v := s.visit(link)
	v.Type("[name=guest]", name+"\n")
	v.See(".headcount", "here")
	return v
}

// createPublic returns the new conversation's guest link.
func (v visitor) createPublic(name string) string {
	v.t.Helper()
	v.Press("New conversation")
	v.Type("dialog [name=name]", name+"\n")
	v.See(".headcount", "Only you")
	v.Press("Invite")
	v.See("dialog input[readonly]", "")
	link := v.Eval(`document.querySelector("dialog input[readonly]").value`)
	v.Press("Close")
	return link
}

func (v visitor) say(text string, listeners ...visitor) {
	v.t.Helper()
	v.Type("textarea", text+"\n")
	for _, listener := range append(listeners, v) {
		listener.See(".message .text", text)
	}
}

// watch waits until new frames are decoded in a kind of tile.
func (v visitor) watch(tile string) {
	v.t.Helper()
	frames := fmt.Sprintf(`(document.querySelector(".tile.remote.%s video:not([hidden])")?.getVideoPlaybackQuality().totalVideoFrames ?? 0)`, tile)
	v.Await(frames + " > 0")
	v.Await(frames + " > 2 + " + v.Eval(frames))
}

// startCall has a user and a guest chat, and then see and hear each other.
func (s *pageSite) startCall(transport string) (user, guest visitor) {
	s.t.Helper()
	user = s.signIn()
	guest = s.joinAsGuest(user.createPublic("Design team"), "Visitor")
	user.say("Welcome!", guest)
	guest.say("Thank you", user)
	user.Press("Start call")
	guest.Press("Join call")
	for _, v := range []visitor{user, guest} {
		v.See(".indicator", transport)
		v.watch("camera")
		v.Await(`((audio) => !audio.paused && audio.srcObject.getTracks()[0].muted === false)(document.querySelector(".tile.remote audio"))`)
	}
	user.See(".tile.remote", "Visitor")
	guest.See(".tile.remote", "admin")
	return user, guest
}

const remoteTrack = `document.querySelector(".tile.remote video")?.srcObject?.getTracks()[0]`

// cutLink checks that a call goes on without signaling, on the same media connection afterwards.
func cutLink(relay *Relay, user, guest visitor) {
	user.t.Helper()
	user.Eval("window.trackBefore = " + remoteTrack)
	relay.Block(true)
	for _, v := range []visitor{user, guest} {
		v.See(".indicator", "Reconnecting")
		v.watch("camera")
	}
	user.Miss(".tile.remote span", "Muted")
	guest.Press("Mute")
	relay.Block(false)
	for _, v := range []visitor{user, guest} {
		v.Miss(".indicator", "Reconnecting")
		v.watch("camera")
	}
	user.See(".tile.remote span", "Muted")
	user.Await("window.trackBefore === " + remoteTrack)
	guest.say("Still here", user)
}

func TestPageCallsOverWebSocket(t *testing.T) {
	var relay *Relay
	s := newPageSite(t, func(address string) string {
		relay = NewRelay(t, address)
		return relay.URL
	})
	user, guest := s.startCall("WebSocket")
	cutLink(relay, user, guest)

	guest.Press("Turn camera off")
	user.Miss(".tile.remote video", "")
	guest.Press("Turn camera on")
	user.watch("camera")

	user.Press("Share screen")
	guest.watch("screen")
	user.Press("Stop sharing")
	guest.Miss(".tile.screen", "")

	guest.Press("Leave call")
	user.See(".notice", "Nobody else")
	guest.Eval(`navigator.mediaDevices.getUserMedia = () => Promise.reject(new DOMException("", "NotAllowedError"))`)
	guest.Press("Join call")
	guest.See(".notice", "has not allowed")
	guest.watch("camera")
	guest.Eval("delete navigator.mediaDevices.getUserMedia")
	guest.Press("Turn camera on")
	user.watch("camera")

	// A restart loses both sessions for good.
	user.Eval("window.trackBefore = " + remoteTrack)
	s.server.Kill()
	s.start()
	user.Await("(" + remoteTrack + " ?? trackBefore) !== trackBefore")
	user.watch("camera")
	guest.watch("camera")
	user.See(".tile.remote", "Visitor")
	guest.say("Back again", user)
}

func TestPageCallsBehindAProxyThatBlocksWebSockets(t *testing.T) {
	var relay *Relay
	s := newPageSite(t, func(address string) string {
		upstream := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: address})
		upstream.ErrorHandler = func(w http.ResponseWriter, _ *http.Request, _ error) { w.WriteHeader(http.StatusBadGateway) }
		proxy := httptest.NewServer(http.StripPrefix("/chat", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Upgrade") != "" {
				w.WriteHeader(http.StatusForbidden)
				return
			}
			upstream.ServeHTTP(w, r)
		})))
		t.Cleanup(proxy.Close)
		relay = NewRelay(t, proxy.URL)
		return relay.URL + "/chat"
	})
	user, guest := s.startCall("Long polling")
	cutLink(relay, user, guest)
}

func TestPageExplainsPlainHTTP(t *testing.T) {
	// Only a name other than localhost makes a page insecure.
	s := newPageSite(t, func(address string) string { return "http://" + strings.Replace(address, "127.0.0.1", "plain.test", 1) },
		chromedp.Flag("host-resolver-rules", "MAP plain.test 127.0.0.1, MAP * ~NOTFOUND"))
	user := s.signIn()
	guest := s.joinAsGuest(user.createPublic("Plain"), "Visitor")
	user.Press("Start call")
	guest.Press("Join call")
	guest.See(".notice", "only on HTTPS")
	guest.See(".tile.remote", "admin")
	user.See(".tile.remote", "Visitor")
}

func TestPageKeepsMarkupAsText(t *testing.T) {
	const markup = `<img src=x onerror=alert(1)>&amp;{actor}`
	s := newPageSite(t, directly)
	user := s.signIn()
	guest := s.joinAsGuest(user.createPublic(markup), markup)
	guest.say(markup, user)
	user.Click(".message button", "")
	user.say("javascript:alert(1) http://127.0.0.1/a?b=c.", guest)
	user.Press("People and settings")
	for _, place := range []string{"h1", ".rooms b", ".byline b", "blockquote b", "blockquote span", ".here"} {
		user.See(place, markup)
	}
	for _, v := range []visitor{user, guest} {
		v.Await(`!document.querySelector("img:not(.logo)") && [...document.querySelectorAll("main a")].join() === "http://127.0.0.1/a?b=c"`)
	}
}

func TestPageConversationsOfUsers(t *testing.T) {
	s := newPageSite(t, directly)
	s.setUser("add", "member")
	admin, member := s.signIn(), s.visit(s.url)
	member.Type("[name=user]", "member\twrong password\n")
	member.Await(`document.querySelector(".problem").textContent`)
	member.Type("[name=password]", pagePassword+"\n")
	member.See(".indicator", "WebSocket")

	admin.Press("New conversation")
	admin.Click("label", "Private group")
	admin.Type("dialog [name=name]", "Plans\n")
	admin.Press("Invite")
	admin.Type(".picker input", "mem")
	admin.Click("[role=option]", "member")
	member.See(".rooms a", "Plans")
	admin.Press("Close")

	admin.Eval(`(async () => {
		const { talk } = await import("/assets/api.js");
		for (let i = 1; i <= 70; i++) await talk("POST", "/v1/chat/" + location.pathname.split("/").pop(), { message: "Note " + i + "." });
	})()`)
	admin.Type("textarea", "Look, @mem")
	admin.See("[role=option]", "member")
	admin.Keys("\n\n")
	member.See(".badge", "@ 71")

	member.Click(".rooms a", "Plans")
	member.See(".mention.me", "@member")
	member.Miss(".text", "Note 1.")
	member.Press("Show earlier messages")
	member.See(".text", "Note 1.")
	member.Await(`document.querySelectorAll(".message").length === 71`)

	secondTab := visitor{member.Sibling(), t}
	secondTab.Open(member.Eval("location.href"))
	secondTab.See(".headcount", "2 here")
	secondTab.say("From another tab", admin, member)
	secondTab.Open(s.url)
	secondTab.See(".rooms a", "From another tab")
	secondTab.Miss(".badge", "")

	admin.Press("People and settings")
	admin.Press("Rename")
	admin.Type("dialog input", "Better plans\n")
	member.See("h1", "Better plans")
	admin.Press("Manage member")
	admin.Press("Remove from the conversation")
	member.See("main", "no longer part of it")
	member.Miss(".rooms a", "plans")

	member.Press("New conversation")
	member.Click("label", "One to one")
	member.Type(".picker input", "adm")
	member.Click("[role=option]", "admin")
	member.See("h1", "admin")
	member.say("Why?")
	admin.See(".rooms a", "member: Why?")
	member.Press("Sign out")
	member.See("h1", "Sign in")

	s.setUser("reset", "admin")
	admin.See("h1", "Sign in")
}

func TestPageGuestsNeedThePasswordAndStayRemoved(t *testing.T) {
	s := newPageSite(t, directly)
	user := s.signIn()
	link := user.createPublic("Guarded")
	user.Press("Invite")
	user.Press("Set a password")
	user.Type("dialog [type=password]", "open sesame\n")
	user.See("dialog", "and the password")
	user.Press("Close")

	guest := s.visit(link)
	guest.Type("[name=guest]", "Visitor\twrong\n")
	guest.Await(`document.querySelector(".problem").textContent`)
	guest.Type("[name=password]", "open sesame\n")
	guest.Press("People and settings")
	guest.Press("Change your name")
	guest.Type("dialog input", "Renamed\n")
	user.Press("People and settings")
	user.See(".here", "Renamed")

	user.Press("Manage Renamed")
	user.Press("Remove from the conversation")
	guest.See("main", "no longer part of it")
	user.Miss(".here", "Renamed")

	user.Press("Delete conversation")
	user.Click("dialog button", "Delete")
	user.See(".rooms", "No conversations yet")
	guest.Open(link)
	guest.See("main", "no longer exists")
}
