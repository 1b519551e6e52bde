package talk_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"testing"

	"switchboard/backend"
	"switchboard/backend/talk"
	"switchboard/hub"
	"switchboard/hub/api"
	"switchboard/hub/ws"
	"switchboard/internal/account"
	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
	"switchboard/ocs"
	"switchboard/ocs/login"
	"switchboard/push"
)

const secret, password = "a-secret-of-the-test", "a password"

// site is the backend and a hub, which call each other over loopback. Each of
// its exported methods is a test, which runs on both databases.
type site struct {
	t        *testing.T
	url      string
	clock    *Clock
	db       *database.DB
	accounts *account.Accounts
}

func TestOnSQLite(t *testing.T) {
	t.Parallel()
	runAll(t, func() string { return "" })
}

func TestOnPostgreSQL(t *testing.T) {
	t.Parallel()
	runAll(t, services.PostgreSQL(t).NewDatabase)
}

func runAll(t *testing.T, newDatabase func() string) {
	RunMethods(t, func(t *testing.T) *site { return newSite(t, newDatabase()) })
}

func newSite(t *testing.T, postgres string) *site {
	mux, log := http.NewServeMux(), NewLog(t)
	server := httptest.NewUnstartedServer(mux)
	s := &site{t: t, url: "http://" + server.Listener.Addr().String(), clock: NewClock()}
	s.db = Must(database.Open(t.Context(), database.Config{Folder: t.TempDir(), PostgresURL: postgres}))
	s.accounts = account.New(s.db, s.clock)
	notifier := push.New(push.Config{DB: s.db, Log: log.Logger()})
	service := Must(talk.New(t.Context(), talk.Config{
		DB: s.db, Notifier: notifier, Accounts: s.accounts, Signaling: talk.Signaling{URL: s.url, Secret: secret, BackendURL: s.url},
		STUN: []string{"stun:stun.example:3478"}, TURN: []string{"turn:turn.example:3478"}, TURNSecret: secret, Log: log.Logger(), Clock: s.clock,
	}))
	routes := ocs.New(ocs.Config{DB: s.db, Accounts: s.accounts, Log: log.Logger()}, append(notifier.Modules(), login.Module(s.accounts), service.Module())...)
	routes.Register(mux)
	login.RegisterFlow(mux, routes, s.accounts, log.Logger())
	// The hub stays on the system's clock, so that a jump ends no connection.
	h := Must(hub.New(hub.Config{Backends: backend.Config{Backends: []backend.Backend{{ID: "own", URLs: []string{s.url}, Secret: secret}}}, Log: log.Logger()}))
	api.Register(mux, h, api.Config{})
	mux.Handle("GET /spreed", ws.NewHandler(h, ws.Config{}))
	server.Start()
	service.Start()
	t.Cleanup(func() {
		service.Close()
		notifier.Close()
		_ = h.Close(context.Background())
		server.Close()
		s.db.Close()
		if problems := log.Lines("level=ERROR"); len(problems) > 0 {
			t.Errorf("the server failed: %s", problems)
		}
	})
	return s
}

// user calls with an app password, which needs no slow hashing.
func (s *site) user(id string, groups ...string) *Caller {
	ctx := s.t.Context()
	Must(0, s.accounts.Add(ctx, account.NewUser{ID: id, DisplayName: "User " + id, Password: password, Groups: groups}))
	var user *account.User
	Must(0, s.db.Read(ctx, func(q *database.Queries) error {
		user = account.Find(q, id)
		return nil
	}))
	return NewCaller(s.t, s.url, id, Must(s.accounts.Issue(ctx, user, account.AppPassword, "test")))
}

func (s *site) stranger() *Caller { return NewCaller(s.t, s.url, "", "") }

// conversation is the routes of one.
type conversation struct{ token, room, chat, call, active string }

func create(owner *Caller, kind int, members ...*Caller) conversation {
	owner.T.Helper()
	c := named(Text(owner.Expect(201, "POST /v4/room", `{"roomType":%d,"roomName":"Plans"}`, kind), "token"))
	for _, member := range members {
		owner.Expect(200, "POST"+c.room+"/participants", `{"newParticipant":%q}`, member.User)
	}
	return c
}

func named(token string) conversation {
	return conversation{token, " /v4/room/" + token, " /v1/chat/" + token, " /v4/call/" + token, " /v4/room/" + token + "/participants/active"}
}

func (c conversation) say(who *Caller, text string) (id any) {
	who.T.Helper()
	return Get(who.Expect(201, "POST"+c.chat, JSON(Object{"message": text})), "id")
}

func (c conversation) seenBy(who *Caller) any {
	who.T.Helper()
	return who.Expect(200, "GET"+c.room, "")
}

// naming is the body of a request about an attendee.
func (c conversation) naming(who *Caller) string {
	return JSON(Object{"attendeeId": Get(c.seenBy(who), "attendeeId")})
}

func column(list any, path string) (values []any) {
	for _, item := range list.([]any) {
		values = append(values, Get(item, path))
	}
	return values
}
