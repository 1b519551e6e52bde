package proxy_test

import (
	"context"
	"crypto"
	"crypto/rsa"
	"crypto/sha512"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"switchboard/internal/database"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
	"switchboard/internal/testkit/services"
	"switchboard/push/proxy"
)

// site is a proxy before both stand-ins, on a clock that stands still. Each of
// its exported methods is a test, which runs on both databases.
type site struct {
	*Caller
	t      *testing.T
	clock  *Clock
	log    *Log
	config proxy.Config
	proxy  *proxy.Proxy
	google *phone.Google
	apple  *phone.Apple

	postgres string // empty on SQLite
}

func TestOnSQLite(t *testing.T) {
	t.Parallel()
	RunMethods(t, func(t *testing.T) *site { return newSite(t, "") })
}

func TestOnPostgreSQL(t *testing.T) {
	t.Parallel()
	server := services.PostgreSQL(t)
	RunMethods(t, func(t *testing.T) *site { return newSite(t, server.NewDatabase()) })
}

func newSite(t *testing.T, postgres string) *site {
	s := &site{t: t, clock: NewClock(), log: NewLog(t), postgres: postgres}
	s.clock.Freeze()
	s.google, s.apple = phone.NewGoogle(t, s.clock), phone.NewApple(t, s.clock)
	s.config = proxy.Config{
		DB:  Must(database.Open(t.Context(), database.Config{Folder: t.TempDir(), PostgresURL: postgres})),
		FCM: &proxy.FCM{ProjectID: phone.Project, ClientEmail: phone.ClientEmail, PrivateKey: phone.PrivatePEM(phone.OtherKey()), TokenURL: s.google.URL + "/token", URL: s.google.URL},
		APNs: &proxy.APNs{
			Key: s.apple.Key, KeyID: phone.KeyID, TeamID: phone.TeamID, Topic: phone.Topic, FilesTopic: phone.Topic + "-files", URL: s.apple.URL,
		},
		AllowPrivate: true, RootCAs: x509.NewCertPool(), Log: s.log.Logger(), Clock: s.clock,
	}
	s.config.RootCAs.AddCert(s.google.Certificate())
	t.Cleanup(func() {
		s.proxy.Close()
		s.config.DB.Close()
		if problems := append(s.log.Lines("level=ERROR"), s.log.Lines("background work failed")...); len(problems) > 0 {
			t.Errorf("the proxy failed: %s", problems)
		}
	})
	s.start()
	return s
}

func (s *site) start() {
	mux := http.NewServeMux()
	s.proxy = proxy.New(s.config)
	s.proxy.Register(mux)
	server := httptest.NewServer(mux)
	s.t.Cleanup(server.Close)
	s.Caller = NewCaller(s.t, server.URL, "", "")
	s.Header = http.Header{"Content-Type": {"application/x-www-form-urlencoded"}, "User-Agent": {phone.TalkIOS + " (Strict VoIP)"}}
}

func (s *site) restart() {
	s.proxy.Close()
	s.start()
}

func (s *site) number(query string) (n int64) {
	Must(0, s.config.DB.Read(s.t.Context(), func(q *database.Queries) error {
		n = database.Value[int64](q, query)
		return nil
	}))
	return n
}

// device is what a server has signed for a phone.
type device struct {
	name, token string
	key         *rsa.PrivateKey
}

func sign(key *rsa.PrivateKey, text string) string {
	digest := sha512.Sum512([]byte(text))
	return base64.StdEncoding.EncodeToString(Must(rsa.SignPKCS1v15(nil, key, crypto.SHA512, digest[:])))
}

func (d device) identifier() string {
	digest := sha512.Sum512([]byte(d.name))
	return base64.StdEncoding.EncodeToString(digest[:])
}

func (d device) form(changes ...string) url.Values {
	form := url.Values{"pushToken": {d.token}, "deviceIdentifier": {d.identifier()}, "deviceIdentifierSignature": {sign(d.key, d.name)}, "userPublicKey": {phone.PublicPEM(d.key)}}
	for i := 0; i < len(changes); i += 2 {
		form.Set(changes[i], changes[i+1])
	}
	return form
}

func (d device) entry(subject, priority, pushType string) Object {
	return Object{
		"deviceIdentifier": d.identifier(), "pushTokenHash": phone.Hash(d.token), "subject": base64.StdEncoding.EncodeToString([]byte(subject)),
		"signature": sign(d.key, subject), "priority": priority, "type": pushType,
	}
}

func (d device) alert() Object { return d.entry("secret", "high", "alert") }

func (s *site) send(status int, route string, form url.Values) {
	s.t.Helper()
	s.Expect(status, route, "%s", form.Encode())
}

func (s *site) register(token string) device {
	s.t.Helper()
	d := device{"of " + token, token, phone.Key()}
	s.send(200, "POST /devices", d.form())
	return d
}

func formOf(entries ...any) (body string) {
	for i, entry := range entries {
		body += fmt.Sprintf("notifications%%5B%d%%5D=%s&", i, url.QueryEscape(JSON(entry)))
	}
	return body
}

// push returns the reply, which on this clock waits for every first attempt.
func (s *site) push(entries ...any) string {
	return s.Do("POST /notifications", "%s", formOf(entries...)).Body
}

// pushUnanswered is for entries whose first attempt is not to be waited for.
func (s *site) pushUnanswered(entries ...any) (hangUp func()) {
	ctx, hangUp := context.WithCancel(s.t.Context())
	request := Must(http.NewRequestWithContext(ctx, http.MethodPost, s.URL+"/notifications", strings.NewReader(formOf(entries...))))
	go func() {
		if response, err := http.DefaultClient.Do(request); err == nil {
			response.Body.Close()
		}
	}()
	return hangUp
}

const allWell, oneFailed = `{"unknown":[],"failed":0}`, `{"unknown":[],"failed":1}`

func (d device) unknown() string {
	return JSON(Object{"unknown": []string{d.identifier()}, "failed": 0})
}
