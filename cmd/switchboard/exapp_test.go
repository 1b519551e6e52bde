package main

import (
	"context"
	"crypto/sha1"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"switchboard/exapp/appkit"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
	"switchboard/signaling"
)

const appAPI = " /ocs/v2.php/apps/app_api/api/v1"

// externalApp is an app within the test's process.
type externalApp struct {
	*appkit.App
	t        testing.TB
	routes   *http.ServeMux
	server   *httptest.Server
	switched chan bool
	refusing atomic.Bool
}

func newExternalApp(t testing.TB, serverURL, id string) *externalApp {
	a := &externalApp{App: &appkit.App{ID: id, Version: "1.2.3", Secret: "the secret of " + id, ServerURL: serverURL}, t: t, routes: http.NewServeMux(), switched: make(chan bool, 20)}
	a.Lifecycle(a.routes, func(ctx context.Context, enabled bool) error {
		if a.switched <- enabled; a.refusing.Load() {
			return errors.New("not today")
		}
		return a.Call(ctx, "GET", "/cloud/capabilities", nil, nil) // which needs it to count as enabled
	})
	a.server = httptest.NewServer(a.routes)
	t.Cleanup(a.server.Close)
	return a
}

func manifest(t testing.TB, app *appkit.App, address, more string) string {
	host, port, _ := net.SplitHostPort(address)
	return File(t, "app.json", fmt.Sprintf(`{"appid":%q,"name":"The %[1]s","version":%q,"secret":%q,"protocol":"http","host":%q,"port":%s,%s}`, app.ID, app.Version, app.Secret, host, port, more))
}

func (a *externalApp) manifest(more string) string {
	return manifest(a.t, a.App, a.server.Listener.Addr().String(), more)
}

// actingFor sets each request's user.
type actingFor struct {
	http.RoundTripper
	user string
}

func (a actingFor) RoundTrip(r *http.Request) (*http.Response, error) {
	return a.RoundTripper.RoundTrip(r.WithContext(appkit.WithUser(r.Context(), a.user)))
}

// as calls with app's credentials. tamper, unless it is nil, changes a request that has been signed.
func as(t testing.TB, app appkit.App, user string, tamper func(*http.Request)) *Caller {
	c := NewCaller(t, app.ServerURL, "", "")
	c.Client.Transport = actingFor{app.Transport(tampering{c.Client.Transport, tamper}), user}
	return c
}

type tampering struct {
	http.RoundTripper
	change func(*http.Request)
}

func (t tampering) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.change != nil {
		t.change(r)
	}
	return t.RoundTripper.RoundTrip(r)
}

func (a *externalApp) as(user string) *Caller { return as(a.t, *a.App, user, nil) }

func (s *installation) exapp(args ...string) *process {
	s.address()
	return command(s.t, s.Dir, "", append([]string{"exapp"}, args...)...)
}

func (s *installation) register(id, more string, flags ...string) *externalApp {
	s.t.Helper()
	a := newExternalApp(s.t, s.admin.URL, id)
	s.exapp(append(flags, "register", a.manifest(more))...).expectExit(0, "is registered and enabled")
	return a
}

func (a *externalApp) expectSwitches(want ...bool) {
	a.t.Helper()
	var got []bool
	for len(a.switched) > 0 {
		got = append(got, <-a.switched)
	}
	Equal(a.t, JSON(got), JSON(want))
}

func (s *installation) AppLifecycle(t *testing.T) {
	a, bob := s.register("demo", `"scopes":{"required":["DAV_API_SCOPE"],"optional":["talk","TELEPATHY"]}`, "-required-only"), s.user("bob")
	a.as("").Expect(200, "POST"+appAPI+"/ex-app/config", `{"configKey":"kept","configValue":"1"}`)
	s.exapp("list").expectExit(0, "The demo", "enabled", "signature secret  BASIC FILES\n")
	s.exapp("disable", "demo").expectExit(0)
	a.expectSwitches(true, false)
	Like(t, s.admin.Expect(200, "GET"+cloudAPI+"/apps?filter=disabled", ""), `{"apps":["demo"]}`)
	Like(t, s.admin.Expect(200, "GET"+cloudAPI+"/apps/demo", ""), `{"name":"The demo","version":"1.2.3"}`)
	if state := a.as("").Expect(200, "GET /ocs/v2.php/apps/app_api/ex-app/state", ""); state != 0.0 {
		t.Errorf("the state is %v", state)
	}

	bob.Expect(403, "POST"+cloudAPI+"/apps/demo", "")
	bob.Expect(403, "PUT"+appAPI+"/ex-app/demo/enabled", `{"enabled":1}`)
	bob.Expect(403, "GET"+appAPI+"/ex-app/all", "")
	a.refusing.Store(true)
	s.exapp("enable", "demo").expectExit(1, "not today")
	HasText(t, s.admin.Do("POST"+cloudAPI+"/apps/demo", "").Body, "not today")
	a.as("").Expect(401, "GET"+cloudAPI+"/capabilities", "")
	a.refusing.Store(false)
	s.admin.Expect(200, "POST"+cloudAPI+"/apps/demo", "")
	a.expectSwitches(true, true, true)

	s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/scopes/TALK", `{"enabled":true}`)
	s.admin.Expect(400, "PUT"+appAPI+"/ex-app/demo/scopes/FILES", `{"enabled":false}`)
	s.admin.Expect(400, "PUT"+appAPI+"/ex-app/demo/scopes/SYSTEM", `{"enabled":true}`)
	Like(t, a.as("").Expect(200, "GET"+cloudAPI+"/capabilities", ""), `{"capabilities":{"app_ecosystem_v2":{"loglevel":1,"scopes":[1,10,50]},"app_api":{"version":"*"}}}`)
	s.exapp("schemes", "demo", "signature").expectExit(0)
	s.exapp("register", a.manifest(`"system_app":1`)).expectExit(0, "every user")
	Like(t, s.admin.Expect(200, "GET"+appAPI+"/ex-app/enabled", ""), `[{"id":"demo","system":true,"scopes":["BASIC"],"schemes":["signature"]}]`)
	Like(t, a.as("").Expect(200, "POST"+appAPI+"/ex-app/config/get-values", `{"configKeys":["kept"]}`), `[{"configvalue":"1"}]`)

	file := a.manifest(`"scopes":[]`)
	a.server.Close()
	s.exapp("unregister", "demo").expectExit(0, "has not confirmed")
	s.exapp("register", "-wait", "0", file).expectExit(1, "nothing was changed", "no heartbeat")
	s.exapp("enable", "demo").expectExit(1, "no app of that id")
}

func TestAppSetsItselfUpBeforeItIsEnabled(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	a, asked := newExternalApp(t, s.admin.URL, "demo"), make(chan bool)
	a.routes.Handle("POST /init", a.Verify(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { asked <- true })))
	for _, problem := range []string{"no model", ""} {
		registering := s.exapp("register", a.manifest(`"scopes":{}`))
		<-asked
		a.as("").Expect(200, "PUT /ocs/v2.php/apps/app_api/ex-app/status", `{"progress":50}`)
		a.expectSwitches()
		a.as("").Expect(200, "PUT /ocs/v2.php/apps/app_api/apps/status/demo", `{"progress":100,"error":%q}`, problem)
		registering.expectExit(min(len(problem), 1), problem)
	}
	a.expectSwitches(true)
}

func (s *installation) AppsKeepValuesLogAndNotify(t *testing.T) {
	a, other, bob := s.register("demo", `"scopes":["NOTIFICATIONS","SYSTEM"],"system_app":true`), s.register("other", `"scopes":[]`), s.user("bob")
	for _, root := range []string{appAPI, " /ocs/v2.php/apps/app_ecosystem_v2/api/v1"} {
		for _, path := range []string{root + "/ex-app/config", root + "/ex-app/preference"} {
			const both = `{"configKeys":["a","b","missing"]}`
			a.as("bob").Expect(200, "POST"+path, `{"configKey":"a","configValue":"old","sensitive":true}`)
			Like(t, a.as("bob").Expect(200, "POST"+path, `{"configKey":"a","configValue":"ü/<"}`), `{"appid":"demo","configkey":"a","sensitive":1}`)
			a.as("bob").Expect(200, "POST"+path, `{"configKey":"b","configValue":[1,2]}`)
			a.as("bob").Expect(400, "POST"+path, `{"configKey":""}`)
			Equal(t, a.as("bob").Expect(200, "POST"+path+"/get-values", both), `[{"configkey":"a","configvalue":"ü/<"},{"configkey":"b","configvalue":"[1,2]"}]`)
			Equal(t, other.as("bob").Expect(200, "POST"+path+"/get-values", both), `[]`)
			Equal(t, a.as("admin").Expect(200, "POST"+root+"/ex-app/preference/get-values", both), `[]`)
			Equal(t, a.as("bob").Expect(200, "DELETE"+path, both), `2`)
			a.as("bob").Expect(404, "DELETE"+path, both)
		}
		a.as("").Expect(400, "POST"+root+"/ex-app/preference", `{"configKey":"a"}`)
		Equal(t, a.as("").Expect(200, "GET"+root+"/users", ""), `["admin","bob"]`)
	}
	a.as("").Expect(400, "POST"+appAPI+"/log", `{"level":5}`)
	a.as("").Expect(200, "POST"+appAPI+"/log", `{"level":2,"message":"one\nline"}`)
	s.Log.Await(`level=WARN msg="log of demo" text="one\nline"`)

	const notification = `{"params":{"object":"thing","object_id":7,"subject_params":{"rich_subject":"Hi {u}","rich_subject_params":{"u":{"type":"user","id":"b","name":"Bo"}},"link":%q}}}`
	a.as("bob").Expect(400, "POST"+appAPI+"/notification", notification, "javascript:alert(1)")
	a.as("").Expect(400, "POST"+appAPI+"/notification", notification, "")
	Like(t, a.as("bob").Expect(200, "POST"+appAPI+"/notification", notification, "https://example.org"), `{"object_id":"7","user":"bob"}`)
	Like(t, bob.Expect(200, "GET"+notifications, ""), `[{"app":"demo","object_type":"thing","subject":"Hi Bo","link":"https://example.org"}]`)
	s.exapp("unregister", "demo").expectExit(0)
	Equal(t, bob.Expect(200, "GET"+notifications, ""), `[]`)
}

func (s *installation) BotsHearTheirConversationsAndGainOnlyThoseWhoAddressThem(t *testing.T) {
	a := s.register("demo", `"scopes":["TALK_BOT","TALK"]`)
	bot, heard := &appkit.Bot{App: a.App, Route: "/bot", Name: "Bob"}, make(chan string)
	bot.Handle(a.routes, func(ctx context.Context, m appkit.Message) error {
		select {
		case heard <- m.Text + " for " + appkit.User(ctx):
		case <-t.Context().Done():
		}
		return nil
	})
	Must(0, bot.Switch(t.Context(), true))
	bob, token, elsewhere := s.user("bob"), newConversation(s.admin), newConversation(s.admin)
	s.admin.Expect(200, "POST /v4/room/"+token+"/participants", `{"newParticipant":"bob"}`)
	say := func(who *Caller, body, want string) {
		t.Helper()
		if who.Expect(201, "POST /v1/chat/"+token, body); <-heard != want {
			t.Fatalf("the bot has not heard %q", want)
		}
	}
	bob.Expect(403, "POST /v1/bot/"+token+"/1", "")
	s.admin.Expect(400, "POST /v1/bot/"+token+"/2", "")
	s.admin.Expect(201, "POST /v1/bot/"+token+"/1", "")
	s.admin.Expect(200, "POST /v1/bot/"+token+"/1", "")
	Like(t, s.admin.Expect(200, "GET /v1/bot/"+elsewhere, ""), `[{"id":1,"name":"Bob","state":0}]`)
	s.admin.Expect(201, "POST /v1/chat/"+elsewhere, `{"message":"private"}`)

	say(bob, `{"message":"a@demo @demon @Bob"}`, "a@demo @demon {mention-user1} for ")
	for _, text := range []string{"`@Bob` ```\n@demo\n```", `@demo-team @demo.org @demo@example.org @"Bob Smith"`} {
		say(bob, JSON(Object{"message": text}), text+" for ")
	}
	a.as("bob").Expect(401, "GET /v4/room", "")
	for _, text := range []string{`@"demo" hi`, "thanks, @demo.", "@demo... hi", "@demo's"} {
		say(bob, JSON(Object{"message": text}), text+" for bob")
		bob.Expect(200, "DELETE"+appAPI+"/access/demo", "")
	}
	say(bob, `{"message":"hi @Demo!"}`, "hi @Demo! for bob")
	say(a.as("bob"), `{"message":"on their behalf"}`, "on their behalf for bob")
	say(s.admin, `{"message":"I added it"}`, "I added it for admin")
	for _, user := range []*Caller{bob, s.admin} {
		user.Expect(200, "DELETE"+appAPI+"/access/demo", "")
		say(user, `{"message":"no more"}`, "no more for ")
	}

	Must(0, bot.Answer(t.Context(), appkit.Message{Conversation: token}, " hello @bob "))
	last := Get(bob.Expect(200, "GET /v4/room/"+token, ""), "lastMessage")
	Like(t, last, `{"actorType":"bots","actorDisplayName":"Bob","message":"hello {mention-user1}"}`)
	HasText(t, bob.Do("GET"+notifications, "").Body, "Bob (bot) mentioned you")
	say(bob, fmt.Sprintf(`{"message":"thanks","replyTo":%v}`, Get(last, "id")), "thanks for bob")
	HasText(t, fmt.Sprint(bot.Answer(t.Context(), appkit.Message{Conversation: elsewhere}, "hello")), "status 401")
	with(s.guest("", ""), "X-Nextcloud-Talk-Bot-Random", strings.Repeat("a", 32), "X-Nextcloud-Talk-Bot-Signature", strings.Repeat("a", 64)).
		Expect(401, "POST /v1/bot/"+token+"/message", `{"message":"forged"}`)

	// While the bot hangs, the chat goes on, and the bot then gets it in order.
	for i := range 3 {
		bob.Expect(201, "POST /v1/chat/"+token, `{"message":"%d"}`, i)
	}
	HasText(t, <-heard+<-heard+<-heard, "0 for bob1 for bob2 for bob")
	Must(0, bot.Switch(t.Context(), false))
	Equal(t, s.admin.Expect(200, "GET /v1/bot/admin", ""), `[]`)
	bob.Expect(201, "POST /v1/chat/"+token, `{"message":"unheard"}`)
	Must(0, bot.Switch(t.Context(), true))
	say(bob, `{"message":"again"}`, "again for bob")
}

func TestBotGetsTalksSignatureAndItsFailuresAreCounted(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	a, token := s.register("demo", `"scopes":["TALK_BOT"]`, "-schemes", "signature"), newConversation(s.admin)
	// The first apps know a bot by its route as they wrote it.
	bot := a.as("").Expect(200, "POST /ocs/v2.php/apps/app_ecosystem_v2/api/v1/talk_bot", `{"route":"/bot","name":"Bot"}`)
	Like(t, a.as("").Expect(200, "POST"+appAPI+"/ex-app/config/get-values", `{"configKeys":[%q]}`, fmt.Sprintf("%x", sha1.Sum([]byte("demo_/bot")))),
		`[{"configkey":%q,"configvalue":%q}]`, Text(bot, "id"), Text(bot, "secret"))
	Like(t, a.as("").Expect(200, "POST"+appAPI+"/talk_bot", `{"route":"bot","name":"Bot"}`), `{"id":"%x","secret":%q}`, sha1.Sum([]byte("demo_bot")), Text(bot, "secret"))
	a.routes.HandleFunc("POST /bot", func(w http.ResponseWriter, r *http.Request) {
		body := Must(io.ReadAll(r.Body))
		if !signaling.Verify(Text(bot, "secret"), r.Header.Get("X-Nextcloud-Talk-Random"), r.Header.Get("X-Nextcloud-Talk-Signature"), body) ||
			r.Header.Get("X-Nextcloud-Talk-Backend") != s.admin.URL+"/" ||
			r.Header.Get("AUTHORIZATION-APP-API") != "" || !Contains(Parse(string(body)), `{"type":"Create","actor":{"id":"users/admin"},"target":{"name":"Plans"}}`) {
			t.Errorf("the bot got %v %s", r.Header, body)
		}
		w.WriteHeader(http.StatusTeapot)
	})
	s.admin.Expect(201, "POST /v1/bot/"+token+"/1", "")
	author := s.asAdmin()
	author.Client.Transport = tampering{author.Client.Transport, func(r *http.Request) { r.Host = "elsewhere.invalid" }}
	author.Expect(201, "POST /v1/chat/"+token, `{"message":"hello"}`)
	Eventually(t, "the failure", func() bool {
		return Contains(s.admin.Expect(200, "GET /v1/bot/admin", ""), `[{"error_count":1,"last_error_message":"status 418"}]`)
	})
}

func TestExampleBotAnswersAndReachesAPhone(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "examplebot")
	build := exec.Command("go", "build", "-o", program, "switchboard/exapp/examplebot")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	google, address := phone.NewGoogle(t, nil), FreeAddress()
	s := install(t, proxySettings(t, google, phone.NewApple(t, nil)))
	var registration Object
	Must(0, json.Unmarshal(Must(os.ReadFile("../../exapp/examplebot/app.json")), &registration))
	registration["secret"], registration["port"] = "a secret of the test", strings.TrimPrefix(address, "127.0.0.1:")
	cmd := exec.Command(program)
	cmd.Env = []string{"APP_ID=echo", "APP_VERSION=1.0.0", "APP_SECRET=a secret of the test", "APP_PORT=" + Text(registration, "port"), "NEXTCLOUD_URL=" + s.admin.URL}
	Spawn(t, cmd)
	s.exapp("register", File(t, "app.json", JSON(registration))).expectExit(0)

	bob, token := s.user("bob"), newConversation(s.admin)
	s.admin.Expect(201, "POST /v1/bot/"+token+"/1", "")
	p := phone.New(bob, phone.FilesAndroid, "fcm:token").RegisterAtBoth(s.admin.URL)
	bob.Enter(token)
	asked := Get(bob.Expect(201, "POST /v1/chat/"+token, `{"message":"@echo grüß dich"}`), "id")
	Like(t, bob.Expect(200, fmt.Sprint("GET /v1/chat/", token, "?lookIntoFuture=1&lastKnownMessageId=", asked), ""),
		`[{"actorType":"bots","message":"You said: grüß dich","parent":{"actorId":"bob"}}]`)
	Like(t, Parse(p.Open(google.Next(p.Token)["data"])), `{"app":"echo","subject":"Echo has heard you"}`)

	bob.Expect(201, "POST /v1/chat/"+token, `{"message":"@echo hi @admin %s"}`, strings.Repeat("a", 5000))
	Eventually(t, "the notification", func() bool { return strings.Contains(bob.Do("GET"+notifications, "").Body, `"hi @admin aaa`) })
}

func (s *installation) BotsStopWithoutTheirScope(t *testing.T) {
	a, token := s.register("demo", `"scopes":{"optional":["TALK_BOT"]}`), newConversation(s.admin)
	bot := &appkit.Bot{App: a.App, Route: "/bot", Name: "Bot"}
	Must(0, bot.Switch(t.Context(), true))
	s.admin.Expect(201, "POST /v1/bot/"+token+"/1", "")
	expectStopped := func() {
		t.Helper()
		Equal(t, s.admin.Expect(200, "GET /v1/bot/"+token, ""), `[]`)
		HasText(t, fmt.Sprint(bot.Answer(t.Context(), appkit.Message{Conversation: token}, "hello")), "status 401")
	}
	s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/scopes/TALK_BOT", `{"enabled":0}`)
	expectStopped()
	s.admin.Expect(200, "PUT"+appAPI+"/ex-app/demo/scopes/TALK_BOT", `{"enabled":1}`)
	Must(0, bot.Answer(t.Context(), appkit.Message{Conversation: token}, "hello"))
	s.exapp("register", a.manifest(`"scopes":["TALK"]`)).expectExit(0)
	expectStopped()
}

func TestBotsRefusedAnswersHoldUpNoOtherConversation(t *testing.T) {
	t.Parallel()
	s := install(t, "")
	bot, problems := &appkit.Bot{App: s.register("demo", `"scopes":["TALK_BOT"]`).App, Route: "/bot", Name: "Bot"}, make(chan error)
	Must(0, bot.Switch(t.Context(), true))
	const conversations = 30
	for i := range conversations {
		go func() {
			problems <- bot.Answer(t.Context(), appkit.Message{Conversation: fmt.Sprint("gone", i)}, "hello")
		}()
	}
	for range conversations {
		if problem := fmt.Sprint(<-problems); !strings.Contains(problem, "status 401") {
			t.Error(problem)
		}
	}
}

func (s *installation) AppsValuesAreBounded(_ *testing.T) {
	app, large := s.register("demo", `"scopes":[]`).as(""), strings.Repeat("ü", 500_000)
	const route, body = "POST" + appAPI + "/ex-app/config", `{"configKey":"%d","configValue":"%s"}`
	for key := range 16 {
		app.Expect(200, route, body, key, large)
	}
	app.Expect(400, route, body, 16, large)
	app.Expect(200, route, body, 0, "")
	app.Expect(200, route, body, 16, large)
}
