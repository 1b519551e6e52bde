package talk_test

import (
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"switchboard/internal/account"
	. "switchboard/internal/testkit"
)

const core = " /ocs/v2.php/core/"

func (s *site) BrowserSession(t *testing.T) {
	Must(0, s.accounts.Add(t.Context(), account.NewUser{ID: "Alice", Password: "p\u00e4ssword"}))
	browser := s.stranger()
	Equal(t, browser.Expect(200, "GET"+core+"session", ""), `{"id":null}`)
	browser.Expect(401, "POST"+core+"session", `{"user":"alice","password":"wrong"}`)
	signIn := browser.Do("POST"+core+"session", `{"user":" ALICE ","password":"pa\u0308ssword"}`)
	Equal(t, signIn.Data(), `{"id":"Alice","displayname":"Alice"}`)
	HasText(t, signIn.Header.Get("Set-Cookie"), "HttpOnly", "SameSite=Lax")
	browser.Expect(200, "GET /v4/room", "")

	otherSite := s.stranger()
	otherSite.Client = browser.Client
	otherSite.Header.Del("OCS-APIRequest")
	otherSite.Expect(401, "GET /v4/room", "")

	copied := s.stranger()
	copied.Header.Set("Cookie", strings.Split(signIn.Header.Get("Set-Cookie"), ";")[0])
	copied.Expect(200, "GET /v4/room", "")
	browser.Expect(200, "DELETE"+core+"session", "")
	copied.Expect(401, "GET /v4/room", "")
}

func (s *site) AppPasswords(t *testing.T) {
	s.user("alice")
	s.user("bob")
	typed := NewCaller(t, s.url, "alice", password)
	app := NewCaller(t, s.url, "alice", Text(typed.Expect(200, "GET"+core+"getapppassword", ""), "apppassword"))
	if len(app.Password) != 72 {
		t.Errorf("an app password of %d characters", len(app.Password))
	}
	app.Expect(403, "GET"+core+"getapppassword", "")
	typed.Expect(403, "DELETE"+core+"apppassword", "")
	typed.Expect(403, "POST"+core+"apppassword/rotate", "")
	NewCaller(t, s.url, "bob", app.Password).Expect(401, "GET /v4/room", "")

	bearer := s.stranger()
	bearer.Header.Set("Authorization", "Bearer "+Text(app.Expect(200, "POST"+core+"apppassword/rotate", ""), "apppassword"))
	app.Expect(401, "GET /v4/room", "")
	bearer.Expect(200, "DELETE"+core+"apppassword", "")
	bearer.Expect(401, "GET /ocs/v2.php/cloud/capabilities", "")
}

func (s *site) LoginFlow(t *testing.T) {
	s.user("alice")
	app := s.stranger()
	app.Header.Set("User-Agent", "<script>App")
	app.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	start := func() (page, token string) {
		flow := Parse(app.Do("POST /index.php/login/v2", "").Body)
		Like(t, flow, `{"poll":{"endpoint":%q}}`, s.url+"/login/v2/poll")
		return " " + strings.TrimPrefix(Text(flow, "login"), s.url), "token=" + Text(flow, "poll.token")
	}
	page, token := start()
	HasText(t, app.Do("GET"+page, "").Body, "&lt;script&gt;App")
	app.Expect(403, "POST"+page, "user=alice&password=wrong")
	app.Expect(404, "POST /login/v2/poll", token)
	app.Expect(200, "POST"+page, "user=alice&password="+url.QueryEscape(password))
	app.Expect(404, "GET"+page, "")
	app.Expect(404, "POST /login/v2/poll", "token="+page[strings.LastIndex(page, "/")+1:])
	granted := Parse(app.Do("POST /index.php/login/v2/poll", token).Body)
	Like(t, granted, `{"server":%q,"loginName":"alice"}`, s.url)
	NewCaller(t, s.url, "alice", Text(granted, "appPassword")).Expect(200, "GET /v4/room", "")
	app.Expect(404, "POST /login/v2/poll", token)

	page, _ = start()
	s.clock.Advance(21 * time.Minute)
	app.Expect(404, "GET"+page, "")
}

func (s *site) WrongPasswordsAreThrottled(t *testing.T) {
	app, _ := s.user("alice"), s.user("bob")
	s.clock.Freeze()
	guesser, typed := NewCaller(t, s.url, "alice", "a guess"), NewCaller(t, s.url, "alice", password)
	typed.Expect(200, "GET /v4/room", "")
	statuses := make(chan int, 100)
	var flood sync.WaitGroup
	for range cap(statuses) {
		flood.Go(func() { statuses <- guesser.Do("GET /v4/room", "").Status })
	}
	flood.Wait()
	close(statuses)
	counts := map[int]int{}
	for status := range statuses {
		counts[status]++
	}
	// Those that were being hashed when the tenth failed are let through.
	if counts[401] < 10 || counts[401] > 13 || counts[401]+counts[429] != 100 {
		t.Errorf("a flood was answered %v", counts)
	}
	typed.Expect(429, "GET /v4/room", "")
	app.Expect(200, "GET /v4/room", "")
	NewCaller(t, s.url, "bob", password).Expect(200, "GET /v4/room", "")
	s.clock.Advance(5 * time.Minute)
	typed.Expect(200, "GET /v4/room", "")
}

func (s *site) RevokedAppPasswordDoesNotLockOutItsOwner(t *testing.T) {
	app := s.user("alice")
	s.clock.Freeze()
	Must(0, s.accounts.SetPassword(t.Context(), "alice", "another password"))
	for range 10 {
		app.Expect(401, "GET /v4/room", "")
	}
	app.Expect(429, "GET /v4/room", "")
	s.stranger().Expect(200, "POST"+core+"session", `{"user":"alice","password":"another password"}`)
}
