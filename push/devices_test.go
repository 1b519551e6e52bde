package push_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
	"time"

	"switchboard/internal/account"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
	"switchboard/push"
)

func (s *site) Registration(t *testing.T) {
	const proxy = "https://push.example.org"
	alice := s.user("alice")
	p := phone.New(alice, phone.TalkAndroid, "token")
	p.Expect(200, "DELETE"+phone.Route, "")
	first := JSON(p.Register(proxy).Identity)
	if len(p.Identifier()) != 88 || len(Text(p.Identity, "signature")) != 344 || len(Text(p.Identity, "publicKey")) != 451 {
		t.Errorf("the identity is %s", first)
	}
	form := p.Form(proxy + "/")
	form.Set("devicePublicKey", strings.TrimSpace(form.Get("devicePublicKey")))
	Equal(t, p.Expect(200, "POST"+phone.Route, "%s", form.Encode()), first)
	form.Set("devicePublicKey", phone.PublicPEM(phone.OtherKey()))
	Equal(t, p.Expect(201, "POST"+phone.Route, "%s", form.Encode()), first)

	p.Password = Text(p.Expect(200, "POST /ocs/v2.php/core/apppassword/rotate", ""), "apppassword")
	p.Expect(202, "DELETE"+phone.Route, "")
	p.Expect(200, "DELETE"+phone.Route, "")
	p.Header.Set("Content-Type", "application/json")
	Equal(t, p.Expect(201, "POST"+phone.Route, JSON(Object{"pushTokenHash": phone.Hash("token"), "devicePublicKey": form.Get("devicePublicKey"), "proxyServer": proxy})), first)

	// The same phone, signed in anew.
	if again := phone.New(alice, phone.TalkAndroid, "token").Register(proxy); again.Identifier() == p.Identifier() {
		t.Error("two app passwords have one identifier")
	}
	p.Expect(200, "DELETE"+phone.Route, "")

	stranger := NewCaller(t, s.url, "", "")
	Like(t, stranger.Expect(200, "GET /ocs/v2.php/identityproof/key/alice", ""), `{"public":%q}`, Text(p.Identity, "publicKey"))
	stranger.Expect(404, "GET /ocs/v2.php/identityproof/key/nobody", "")
	stranger.Expect(401, "POST"+phone.Route, "")
	stranger.Expect(401, "DELETE"+phone.Route, "")
	Like(t, stranger.Expect(200, "GET /ocs/v2.php/cloud/capabilities", ""), `{"capabilities":{"notifications":{"push":["devices","object-data","delete"]}}}`)
}

func (s *site) EachUserGetsOneLastingKey(t *testing.T) {
	Must(0, s.accounts.Add(t.Context(), account.NewUser{ID: "a@b", Password: "a password"}))
	keys := make(chan string)
	for range 3 {
		go func() {
			keys <- Text(NewCaller(t, s.url, "", "").Do("GET /ocs/v2.php/identityproof/key/a@b", "").Data(), "public")
		}()
	}
	if key := <-keys; len(key) != 451 || <-keys != key || <-keys != key {
		t.Errorf("the keys differ from %q", key)
	}
}

func TestBadRegistrationsStoreNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, "", push.Config{})
	alice := s.user("alice")
	p, key := phone.New(alice, phone.TalkIOS, "token"), phone.PublicPEM(phone.Key())
	for code, c := range map[string]struct {
		field  string
		values []string
	}{
		"INVALID_PUSHTOKEN_HASH": {"pushTokenHash", []string{"", "abc", strings.ToUpper(phone.Hash("a")), phone.Hash("a") + "\n", phone.Hash("a")[1:] + "g"}},
		"INVALID_DEVICE_KEY": {"devicePublicKey", []string{
			"", key + "more", key[:100] + "!" + key[101:], phone.PublicPEM(Must(rsa.GenerateKey(rand.Reader, 1024))), phone.PrivatePEM(phone.Key()),
			string(pem.EncodeToMemory(&pem.Block{Type: "RSA PUBLIC KEY", Bytes: x509.MarshalPKCS1PublicKey(&phone.Key().PublicKey)})),
		}},
		"INVALID_PROXY_SERVER": {"proxyServer", []string{
			"", "push.example.org", "http://push.example.org/", "ftp://push.example.org", "https://", "https://a:b@push.example.org", "https://push.example.org/?a",
			"https://push.example.org/" + strings.Repeat("a", 240), "http://localhost/", "https://LocalHost./", "https://127.0.0.1", "https://[::1]/", "http://127.0.0.1/",
		}},
	} {
		for _, value := range c.values {
			form := p.Form("https://push.example.org")
			form.Set(c.field, value)
			Like(t, p.Expect(400, "POST"+phone.Route, "%s", form.Encode()), `{"message":%q}`, code)
		}
	}
	alice.Header = p.Header
	Like(t, alice.Expect(400, "POST"+phone.Route, "%s", p.Form("https://push.example.org").Encode()), `{"message":"INVALID_SESSION_TOKEN"}`)
	Like(t, alice.Expect(400, "DELETE"+phone.Route, ""), `{"message":"INVALID_SESSION_TOKEN"}`)
	s.await("no device", `SELECT NOT EXISTS (SELECT 1 FROM devices) AND NOT EXISTS (SELECT 1 FROM push_proxies)`)
}

func TestPrivateProxyIsRefusedWhenConnecting(t *testing.T) {
	t.Parallel()
	s, proxy := newSite(t, "", push.Config{AllowPrivate: true}), newRecorder(t)
	p := phone.New(s.user("alice"), phone.TalkIOS, "token").Register(proxy.url)
	s.service.Close()
	s.newNode(push.Config{})
	s.notify("spreed", "chat", "Hi", "alice")
	s.log.Await("push proxy not reached", "allowprivate")
	proxy.expect(p)
}

func (s *site) OnlyDevicesInUseArePushedTo(t *testing.T) {
	alice, proxy := s.user("alice"), newRecorder(t)
	var phones []*phone.Phone
	for i := range 22 {
		phones = append(phones, phone.New(alice, phone.TalkAndroid, fmt.Sprint("token", i)).Register(proxy.url))
	}
	displaced, revoked, idle, used := phones[1], phones[2], phones[3], phones[4]
	displaced.Expect(200, "DELETE"+phone.Route, "")
	s.service.Close() // the days pass faster without its timers
	s.clock.Advance(59 * 24 * time.Hour)
	used.Expect(200, "GET"+list, "")
	revoked.Expect(200, "DELETE /ocs/v2.php/core/apppassword", "")
	s.clock.Advance(2 * 24 * time.Hour)
	s.newNode(push.Config{AllowPrivate: true})
	id := s.notify("spreed", "chat", "Hi", "alice")
	s.awaitEmptyQueue()
	proxy.expect(used, shown("high alert", id, "spreed", "chat", "Hi"))
	proxy.expect(idle)
	proxy.expect(revoked)
}
