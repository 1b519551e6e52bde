package main

import (
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
)

const (
	notifications = " /ocs/v2.php/apps/notifications/api/v2/notifications"
	allowPrivate  = "\n[app]\nallowprivate = true\n"
)

// proxySettings are those of a push proxy before both stand-ins.
func proxySettings(t *testing.T, google *phone.Google, apple *phone.Apple) string {
	return fmt.Sprintf("[app]\ncafile = %s\n[pushproxy]\nfcmcredentials = %s\nfcmurl = %s\napnskey = %s\napnsurl = %s\napnskeyid = %s\napnsteamid = %s\napnstopic = %s\n",
		File(t, "ca.pem", google.CertificatePEM()), File(t, "account.json", google.ServiceAccount()), google.URL,
		File(t, "key.p8", phone.PrivatePEM(apple.Key)), apple.URL, phone.KeyID, phone.TeamID, phone.Topic)
}

func byName(address string) string {
	return strings.Replace(address, "127.0.0.1", "localhost", 1) + "/"
}

func TestPushesReachDevicesThroughTheProxy(t *testing.T) {
	t.Parallel()
	google, apple := phone.NewGoogle(t, nil), phone.NewApple(t, nil)
	proxy, s := launch(t, anyPort+proxySettings(t, google, apple)), install(t, allowPrivate)
	bob, first, pushKit := s.user("bob"), phone.AppleToken("AB"), phone.AppleToken("CD")
	android := phone.New(bob, phone.TalkAndroid, "fcm:token").RegisterAtBoth(byName("http://" + proxy.address()))
	ios := phone.New(bob, phone.TalkIOS, first+" "+pushKit).RegisterAtBoth(byName("http://" + proxy.address()))
	expect := func(appleToken, pushType, plaintext string, args ...any) {
		t.Helper()
		Equal(t, android.Open(google.Next(android.Token)["data"]), fmt.Sprintf(plaintext, args...))
		push := apple.Next(appleToken)
		Like(t, push, `{"type":%q}`, pushType)
		Equal(t, ios.Open(push), fmt.Sprintf(plaintext, args...))
	}
	token := Text(s.admin.Expect(201, "POST /v4/room", `{"roomType":3,"roomName":"Pläne"}`), "token")
	s.admin.Expect(200, "POST /v4/room/"+token+"/participants", `{"newParticipant":"bob"}`)
	expect(first, "alert", `{"nid":1,"app":"spreed","subject":"admin invited you to Pläne","type":"room","id":%q}`, token)
	for nid := 2; nid <= 4; nid++ {
		s.admin.Expect(201, "POST /v1/chat/"+token, `{"message":"@bob look"}`)
		expect(first, "alert", `{"nid":%d,"app":"spreed","subject":"admin mentioned you in conversation Pläne","type":"chat","id":%q}`, nid, token)
	}
	android.Expect(200, "DELETE"+notifications+"/3", "")
	expect(first, "background", `{"nid":3,"delete":true}`)
	bob.Expect(200, "POST /v1/chat/"+token+"/read", "")
	expect(first, "background", `{"nids":[2,4],"delete-multiple":true}`)

	s.admin.Expect(200, "POST /v4/room/"+token+"/participants/active", "")
	s.admin.Expect(200, "POST /v4/call/"+token, "")
	expect(pushKit, "voip", `{"nid":5,"app":"spreed","subject":"admin started a call in Pläne","type":"call","id":%q}`, token)
	ios.Expect(200, "DELETE"+notifications, "")
	expect(first, "background", `{"delete-all":true}`)

	google.Refuse(android.Token, phone.FCMError(404, "UNREGISTERED"))
	Eventually(t, "the server forgetting the dead token", func() bool {
		return strings.Count(Text(ios.Expect(200, "POST /ocs/v2.php/apps/notifications/api/v3/test/self", ""), "message"), "Sending") == 1
	})
	if len(proxy.Log.Lines("WARN"))+len(proxy.Log.Lines("mentioned")) > 0 {
		t.Errorf("the proxy's log:\n%s", proxy.Log)
	}
}

func TestOneProcessIsServerAndProxy(t *testing.T) {
	t.Parallel()
	google := phone.NewGoogle(t, nil)
	s := install(t, "[push]\npadding = OAEP\n"+proxySettings(t, google, phone.NewApple(t, nil)))
	p := phone.New(s.user("bob"), phone.FilesAndroid, "fcm:token").RegisterAtBoth(s.admin.URL)
	p.OAEP = true
	s.admin.Expect(201, "PUT"+home+"plan.txt", "text")
	share(s.admin, "plan.txt", 0, "bob", 1)
	Equal(t, p.Open(google.Next(p.Token)["data"]), `{"nid":1,"app":"files_sharing","subject":"admin shared plan.txt with you","type":"share","id":"1"}`)
}

func (s *installation) SharesNotifyWhileTheyLast(t *testing.T) {
	bob, carol := s.user("bob", "team"), s.user("carol", "team")
	s.admin.Expect(201, "PUT"+home+"plan.txt", "text")
	id := Get(share(s.admin, "plan.txt", 1, "team", 1), "id")
	bob.Expect(200, fmt.Sprint("DELETE", sharesAPI, "/", id), "")
	Equal(t, bob.Expect(200, "GET"+notifications, ""), `[]`)
	Like(t, carol.Expect(200, "GET"+notifications, ""), `[{"app":"files_sharing","subject":"admin shared plan.txt with team"}]`)
	s.admin.Expect(200, fmt.Sprint("DELETE", sharesAPI, "/", id), "")

	s.admin.Expect(200, "DELETE"+cloudAPI+"/apps/notifications", "")
	share(s.admin, "plan.txt", 0, "carol", 1)
	carol.Expect(404, "GET"+notifications, "")
	s.admin.Expect(200, "POST"+cloudAPI+"/apps/notifications", "")
	Equal(t, carol.Expect(200, "GET"+notifications, ""), `[]`)
}

// crowd is a conversation of users with a phone each, at a proxy that counts what it takes.
type crowd struct {
	token   string
	hanging atomic.Bool
	held    atomic.Int64
	mu      sync.Mutex
	taken   map[string]int // by device
}

func newCrowd(t testing.TB, admin *Caller, storage database.Config, size int) *crowd {
	c := &crowd{taken: map[string]int{}}
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _ = r.ParseForm(); c.hanging.Load() {
			c.held.Add(1)
			<-r.Context().Done()
			return
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, entry := range r.PostForm {
			c.taken[Text(Parse(entry[0]), "deviceIdentifier")]++
		}
		fmt.Fprint(w, `{"unknown":[],"failed":0}`)
	}))
	t.Cleanup(proxy.Close)
	admin.Expect(200, "POST"+cloudAPI+"/groups", `{"groupid":"crowd"}`)
	db := Must(database.Open(t.Context(), storage))
	defer db.Close()
	write := func(statement string, args ...any) {
		Must(0, db.Write(t.Context(), func(q *database.Queries) error {
			q.Exec(statement, args...)
			return nil
		}))
	}
	const each = ` FROM users WHERE id <> 'admin'`
	write(`WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $1)
		INSERT INTO users (id, folded_id, display_name, folded_name, password, epoch) SELECT 'u' || i, 'u' || i, 'u', 'u', '', 0 FROM n`, size)
	write(`INSERT INTO group_members SELECT 'crowd', id` + each)
	c.token = Text(admin.Expect(201, "POST /v4/room", `{"roomType":2,"invite":"crowd"}`), "token")
	write(`INSERT INTO tokens SELECT id, id, 0, 'app', '', 0, 1, $1`+each, time.Now().Unix())
	write(`INSERT INTO user_keys SELECT id, $1`+each, base64.StdEncoding.EncodeToString(x509.MarshalPKCS1PrivateKey(phone.OtherKey())))
	write(`INSERT INTO push_proxies (url) VALUES ($1)`, proxy.URL)
	write(`INSERT INTO devices (user_id, token_hash, identifier, public_key, push_token_hash, proxy, talk) SELECT id, id, id, $1, '', $2, TRUE`+each,
		phone.PublicPEM(phone.Key()), proxy.URL)
	return c
}

func (c *crowd) awaitPushes(t testing.TB, devices, each int) {
	t.Helper()
	Eventually(t, "all pushes", func() bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		complete := 0
		for _, count := range c.taken {
			if count == each {
				complete++
			}
		}
		return complete == devices
	})
}

func TestAKillLosesNoQueuedPush(t *testing.T) {
	t.Parallel()
	data := t.TempDir()
	settings := ownSettings(data, allowPrivate)
	server := launch(t, settings)
	admin := server.asAdmin()
	c := newCrowd(t, admin, database.Config{Folder: data}, 40)
	c.hanging.Store(true)
	for range 3 {
		admin.Expect(201, "POST /v1/chat/"+c.token, `{"message":"@all"}`)
	}
	Eventually(t, "a batch under way", func() bool { return c.held.Load() > 0 })
	server.Kill()
	c.hanging.Store(false)
	launch(t, settings)
	c.awaitPushes(t, 40, 3)
}
