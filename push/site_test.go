package push_test

import (
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"switchboard/internal/account"
	"switchboard/internal/database"
	"switchboard/internal/notice"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
	"switchboard/internal/testkit/services"
	"switchboard/ocs"
	"switchboard/ocs/login"
	"switchboard/push"
)

const api, list = " /ocs/v2.php/apps/notifications/api", api + "/v2/notifications"

// site is the module on a clock of its own. Each of its exported methods is a test, which runs on both databases.
type site struct {
	t        *testing.T
	url      string
	clock    *Clock
	log      *Log
	storage  database.Config
	db       *database.DB
	accounts *account.Accounts
	service  *push.Service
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
	RunMethods(t, func(t *testing.T) *site { return newSite(t, newDatabase(), push.Config{AllowPrivate: true}) })
}

func newSite(t *testing.T, postgres string, config push.Config) *site {
	s := &site{t: t, clock: NewClock(), log: NewLog(t), storage: database.Config{Folder: t.TempDir(), PostgresURL: postgres}}
	s.db, s.service = s.newNode(config)
	s.accounts = account.New(s.db, s.clock)
	mux := http.NewServeMux()
	ocs.New(ocs.Config{DB: s.db, Accounts: s.accounts, Log: s.log.Logger()}, append(s.service.Modules(), login.Module(s.accounts))...).Register(mux)
	server := httptest.NewServer(mux)
	s.url = server.URL
	t.Cleanup(func() {
		server.Close()
		if problems := append(s.log.Lines("level=ERROR"), s.log.Lines("background work failed")...); len(problems) > 0 {
			t.Errorf("the server failed: %s", problems)
		}
	})
	return s
}

func (s *site) newNode(config push.Config) (*database.DB, *push.Service) {
	config.DB, config.Log, config.Clock = Must(database.Open(s.t.Context(), s.storage)), s.log.Logger(), s.clock
	service := push.New(config)
	s.t.Cleanup(func() {
		service.Close()
		config.DB.Close()
	})
	return config.DB, service
}

func (s *site) write(change func(*database.Queries)) {
	Must(0, s.db.Write(s.t.Context(), func(q *database.Queries) error {
		change(q)
		return nil
	}))
}

// user has a key already, as making one is slow.
func (s *site) user(id string, groups ...string) *Caller {
	Must(0, s.accounts.Add(s.t.Context(), account.NewUser{ID: id, Password: "a password", Groups: groups}))
	s.write(func(q *database.Queries) {
		q.Exec(`INSERT INTO user_keys VALUES ($1, $2)`, id, base64.StdEncoding.EncodeToString(x509.MarshalPKCS1PrivateKey(phone.OtherKey())))
	})
	return NewCaller(s.t, s.url, id, "a password")
}

func (s *site) notify(app, about, subject string, userIDs ...string) (id int64) {
	s.write(func(q *database.Queries) {
		id = s.service.Notify(q, notice.Notification{Object: notice.Object{App: app, Type: about, ID: "t0k3n"}, Subject: notice.Text{Template: subject}}, userIDs...)[0]
	})
	return id
}

func (s *site) withdraw(app, about string) {
	s.write(func(q *database.Queries) {
		s.service.Withdraw(q, notice.Selection{Object: notice.Object{App: app, Type: about, ID: "t0k3n"}})
	})
}

func (s *site) await(what, query string) {
	s.t.Helper()
	Eventually(s.t, what, func() (happened bool) {
		s.write(func(q *database.Queries) { happened = database.Value[bool](q, query) })
		return happened
	})
}

func (s *site) needPostgreSQL() {
	if s.storage.PostgresURL == "" {
		s.t.Skip("SQLite has one writer at a time")
	}
}

func (s *site) awaitEmptyQueue() {
	s.t.Helper()
	s.await("an empty queue", `SELECT NOT EXISTS (SELECT 1 FROM push_queue)`)
}

// awaitPause returns how long the only proxy is left alone after that many failures.
func (s *site) awaitPause(failures int) (pause time.Duration) {
	s.t.Helper()
	s.await("a failure", fmt.Sprintf(`SELECT EXISTS (SELECT 1 FROM push_proxies WHERE sender = '' AND failures = %d)`, failures))
	s.write(func(q *database.Queries) {
		pause = time.UnixMilli(database.Value[int64](q, `SELECT due_ms FROM push_proxies`)).Sub(s.clock.Now())
	})
	return pause
}

// recorder is a proxy that keeps what it takes.
type recorder struct {
	t       *testing.T
	url     string
	mu      sync.Mutex
	script  []phone.Answer
	batches int
	entries map[string][]any // by device
}

func newRecorder(t *testing.T, script ...phone.Answer) *recorder {
	r := &recorder{t: t, script: script, entries: map[string][]any{}}
	r.url = atLocalhost(t, r.serve)
	return r
}

func atLocalhost(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return strings.Replace(server.URL, "127.0.0.1", "localhost", 1) + "/"
}

func (r *recorder) serve(w http.ResponseWriter, request *http.Request) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.batches++; len(r.script) > 0 {
		w.Header().Set("Retry-After", r.script[0].RetryAfter)
		w.WriteHeader(r.script[0].Status)
		fmt.Fprint(w, r.script[0].Body)
		r.script = r.script[1:]
		return
	}
	for i := 0; request.URL.Path == "/notifications" && request.PostFormValue(fmt.Sprintf("notifications[%d]", i)) != ""; i++ {
		entry := Parse(request.PostFormValue(fmt.Sprintf("notifications[%d]", i)))
		r.entries[Text(entry, "deviceIdentifier")] = append(r.entries[Text(entry, "deviceIdentifier")], entry)
	}
	fmt.Fprint(w, `{"unknown":null,"failed":0}`)
}

// take returns what has come for a phone, each as its priority, type and plain text.
func (r *recorder) take(p *phone.Phone) (pushes []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, entry := range r.entries[p.Identifier()] {
		Like(r.t, entry, `{"pushTokenHash":%q}`, phone.Hash(p.Token))
		pushes = append(pushes, Text(entry, "priority")+" "+Text(entry, "type")+" "+p.Open(entry))
	}
	delete(r.entries, p.Identifier())
	return pushes
}

func (r *recorder) expect(p *phone.Phone, want ...string) {
	r.t.Helper()
	if got := r.take(p); !reflect.DeepEqual(got, want) {
		r.t.Fatalf("%s\n got %s\nwant %s", p.Token, strings.Join(got, "\n     "), strings.Join(want, "\n     "))
	}
}

func shown(how string, id int64, app, about, subject string) string {
	return fmt.Sprintf(`%s {"nid":%d,"app":%q,"subject":%q,"type":%q,"id":"t0k3n"}`, how, id, app, subject, about)
}
