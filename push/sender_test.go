package push_test

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"switchboard/internal/database"
	"switchboard/internal/notice"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
	"switchboard/push"
)

func (s *site) Routing(t *testing.T) {
	alice, bob, proxy := s.user("alice"), s.user("bob"), newRecorder(t)
	talk, files := phone.New(alice, phone.TalkIOS, "talk").Register(proxy.url), phone.New(alice, phone.FilesAndroid, "files").Register(proxy.url)
	onlyFiles := phone.New(bob, phone.FilesAndroid, "only files").Register(proxy.url)
	for _, c := range []struct {
		user, app, about, how string
		to                    *phone.Phone
	}{
		{"alice", "spreed", "call", "high voip", talk},
		{"alice", "spreed", "chat", "high alert", talk},
		{"bob", "spreed", "room", "high alert", onlyFiles},
		{"alice", "phonetrack", "x", "high alert", files},
		{"alice", "files_sharing", "share", "normal alert", files},
	} {
		id := s.notify(c.app, c.about, "Hi", c.user)
		s.awaitEmptyQueue()
		s.withdraw(c.app, c.about)
		s.awaitEmptyQueue()
		proxy.expect(c.to, shown(c.how, id, c.app, c.about, "Hi"), fmt.Sprintf(`normal background {"nid":%d,"delete":true}`, id))
	}
	s.notify("files_sharing", "share", "Hi", "alice")
	s.awaitEmptyQueue()
	proxy.take(files)
	for range 2 {
		alice.Expect(200, "DELETE"+list, "")
	}
	s.awaitEmptyQueue()
	proxy.expect(talk, `normal background {"delete-all":true}`)
	proxy.expect(files, `normal background {"delete-all":true}`)
	proxy.expect(onlyFiles)
}

func (s *site) OnlyTalksDeletesShareAPush(t *testing.T) {
	proxy := newRecorder(t)
	p := phone.New(s.user("alice"), phone.FilesAndroid, "token").Register(proxy.url)
	for _, app := range []string{"spreed", "spreed", "other", "other"} {
		s.notify(app, "chat", "Hi", "alice")
	}
	s.awaitEmptyQueue()
	proxy.take(p)
	s.withdraw("spreed", "")
	s.withdraw("other", "")
	s.awaitEmptyQueue()
	proxy.expect(p, `normal background {"nids":[1,2],"delete-multiple":true}`, `normal background {"nid":3,"delete":true}`, `normal background {"nid":4,"delete":true}`)
}

func TestOAEP(t *testing.T) {
	t.Parallel()
	s, proxy := newSite(t, "", push.Config{AllowPrivate: true, OAEP: true}), newRecorder(t)
	p := phone.New(s.user("alice"), phone.TalkIOS, "token").Register(proxy.url)
	p.OAEP = true
	id := s.notify("spreed", "chat", "Hi", "alice")
	s.awaitEmptyQueue()
	proxy.expect(p, shown("high alert", id, "spreed", "chat", "Hi"))
}

func (s *site) RetriesBackOffAndDropWhatIsStale(t *testing.T) {
	proxy := newRecorder(t, phone.Answer{Status: 502}, phone.Answer{Status: 404}, phone.Answer{Status: 429, RetryAfter: "90", Body: `{"unknown":[],"failed":1}`})
	p := phone.New(s.user("alice"), phone.TalkIOS, "token").Register(proxy.url)
	s.clock.Freeze()
	s.notify("spreed", "call", "Too old", "alice")
	for i, least := range []time.Duration{time.Second, 2 * time.Second, 90 * time.Second} {
		pause := s.awaitPause(i + 1)
		if pause < least-time.Millisecond || pause > least*5/4 {
			t.Fatalf("pause %d is %v", i, pause)
		}
		if i < 2 {
			s.jumpToRetry(pause)
		}
	}
	kept, read := s.notify("spreed", "chat", "Kept", "alice"), s.notify("spreed", "room", "Read", "alice")
	s.withdraw("spreed", "room")
	s.clock.Advance(80 * time.Second)
	ring := s.notify("spreed", "call", "Current", "alice")
	s.jumpToRetry(10 * time.Second)
	s.awaitEmptyQueue()
	proxy.expect(p, shown("high voip", ring, "spreed", "call", "Current"), shown("high alert", kept, "spreed", "chat", "Kept"),
		fmt.Sprintf(`normal background {"nid":%d,"delete":true}`, read))
}

// jumpToRetry moves a frozen clock while no sender runs, whose timers would otherwise race with it.
func (s *site) jumpToRetry(pause time.Duration) {
	s.service.Close()
	s.clock.Advance(pause + time.Millisecond)
	_, s.service = s.newNode(push.Config{AllowPrivate: true})
}

func (s *site) UnknownDevicesAreRemoved(t *testing.T) {
	alice, proxy, other := s.user("alice"), newRecorder(t), newRecorder(t)
	gone, stays := phone.New(alice, phone.TalkIOS, "a").Register(proxy.url), phone.New(alice, phone.TalkIOS, "b").Register(proxy.url)
	elsewhere := phone.New(alice, phone.TalkIOS, "c").Register(other.url)
	proxy.mu.Lock()
	proxy.script = []phone.Answer{
		{Status: 200, Body: JSON(Object{"unknown": []string{stays.Identifier()}})}, // without "failed", it does not count
		{Status: 400, Body: "no"},
		{Status: 403, Body: JSON(Object{"unknown": []string{gone.Identifier(), elsewhere.Identifier(), "\x00"}, "failed": 0})},
	}
	proxy.mu.Unlock()
	for range 3 {
		s.notify("spreed", "chat", "Hi", "alice")
		s.awaitEmptyQueue()
	}
	s.await("the removal", `SELECT count(*) = 2 FROM devices`)
	stays.Expect(202, "DELETE"+phone.Route, "")
	elsewhere.Expect(202, "DELETE"+phone.Route, "")
}

func (s *site) HangingProxyHoldsUpNoOther(t *testing.T) {
	arrived, release := make(chan struct{}, 10), make(chan struct{})
	hanging := atLocalhost(t, func(http.ResponseWriter, *http.Request) {
		arrived <- struct{}{}
		<-release
	})
	defer close(release)
	alice, proxy := s.user("alice"), newRecorder(t)
	phone.New(alice, phone.TalkIOS, "a").Register(hanging)
	p := phone.New(alice, phone.TalkIOS, "b").Register(proxy.url)
	s.clock.Freeze()
	s.notify("spreed", "chat", "One", "alice")
	<-arrived
	Eventually(t, "the first push", func() bool { return len(proxy.take(p)) == 1 })
	s.notify("spreed", "chat", "Two", "alice")
	Eventually(t, "the second push", func() bool {
		s.clock.Advance(time.Millisecond)
		return len(proxy.take(p)) == 1
	})
}

func (s *site) SeveralNodesSendEachPushOnce(t *testing.T) {
	proxy := newRecorder(t)
	p := phone.New(s.user("alice"), phone.TalkIOS, "token").Register(proxy.url)
	for range 2 {
		s.newNode(push.Config{AllowPrivate: true})
	}
	// As a crashed node leaves it.
	s.write(func(q *database.Queries) {
		q.Exec(`UPDATE push_proxies SET sender = 'crashed', due_ms = $1`, s.clock.Now().Add(time.Minute).UnixMilli())
	})
	var want []string
	for i := range 40 {
		if want = append(want, shown("high alert", s.notify("spreed", "chat", "Hi", "alice"), "spreed", "chat", "Hi")); i == 10 {
			proxy.expect(p)
			s.write(func(q *database.Queries) { q.Exec(`UPDATE push_proxies SET due_ms = 0`) })
		}
	}
	s.awaitEmptyQueue()
	proxy.expect(p, want...)
}

func (s *site) RemovingDevicesFailsNoNotification(t *testing.T) {
	s.needPostgreSQL()
	reply := make(chan string, 1)
	proxy := atLocalhost(t, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, <-reply) })
	defer close(reply)
	first, second := phone.New(s.user("alice"), phone.TalkIOS, "a").Register(proxy), phone.New(s.user("bob"), phone.TalkIOS, "b").Register(proxy)
	s.notify("spreed", "chat", "Hi", "alice", "bob")
	news := notice.Notification{Object: notice.Object{App: "spreed"}}
	s.write(func(q *database.Queries) {
		s.service.Notify(q, news, "bob")
		reply <- JSON(Object{"unknown": []string{first.Identifier(), second.Identifier()}, "failed": 0})
		s.await("the removal", `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)
		s.service.Notify(q, news, "alice")
	})
	s.await("the removal", `SELECT count(*) = 0 FROM devices`)
}

func (s *site) DismissingWhatIsBeingWithdrawnNeitherWaitsNorRepeats(t *testing.T) {
	s.needPostgreSQL()
	alice, proxy := s.user("alice"), newRecorder(t)
	p := phone.New(alice, phone.TalkIOS, "token").Register(proxy.url)
	s.notify("spreed", "chat", "Hi", "alice")
	s.notify("spreed", "call", "Hi", "alice")
	s.awaitEmptyQueue()
	proxy.take(p)
	s.write(func(q *database.Queries) { // as leaving a conversation during a call does
		s.service.Withdraw(q, notice.Selection{Object: notice.Object{App: "spreed", Type: "call", ID: "t0k3n"}})
		alice.Expect(200, "DELETE"+list+"/2", "")
		alice.Expect(200, "DELETE"+list, "")
		s.awaitEmptyQueue()
		s.service.Withdraw(q, notice.Selection{Object: notice.Object{App: "spreed", ID: "t0k3n"}})
	})
	s.awaitEmptyQueue()
	proxy.expect(p, `normal background {"delete-all":true}`, `normal background {"nid":2,"delete":true}`)
}
