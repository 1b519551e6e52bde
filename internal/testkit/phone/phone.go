// Package phone plays a device that takes pushes, and the services of Google and Apple that reach it.
package phone

import (
	"crypto"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1" //nolint:gosec // OAEP as the apps do it
	"crypto/sha512"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/url"
	"sync"

	"switchboard/internal/testkit"
)

// The user agents of real apps.
const (
	TalkAndroid  = "Mozilla/5.0 (Android) Nextcloud-Talk v21.1.0"
	TalkIOS      = "Mozilla/5.0 (iOS) Nextcloud-Talk v21.1.0"
	FilesAndroid = "Mozilla/5.0 (Android) Nextcloud-android/3.31.0"
)

// Route is where a device registers at its server.
const Route = " /ocs/v2.php/apps/notifications/api/v2/push"

// Two keys, each made once, as that is slow.
var (
	Key      = sync.OnceValue(newKey)
	OtherKey = sync.OnceValue(newKey)
)

func newKey() *rsa.PrivateKey { return testkit.Must(rsa.GenerateKey(rand.Reader, 2048)) }

// PublicPEM is a key as apps send it.
func PublicPEM(key *rsa.PrivateKey) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testkit.Must(x509.MarshalPKIXPublicKey(key.Public()))}))
}

// Hash is a push token's.
func Hash(token string) string { return fmt.Sprintf("%x", sha512.Sum512([]byte(token))) }

// Phone is an app that is signed in to one account.
type Phone struct {
	*testkit.Caller
	Token    string
	OAEP     bool
	Identity any // the server's answer to Register
}

// New gets an app password with the account's own.
func New(account *testkit.Caller, userAgent, token string) *Phone {
	account.T.Helper()
	password := testkit.Text(account.Expect(http.StatusOK, "GET /ocs/v2.php/core/getapppassword", ""), "apppassword")
	p := &Phone{Caller: testkit.NewCaller(account.T, account.URL, account.User, password), Token: token}
	p.Header.Set("User-Agent", userAgent)
	p.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	return p
}

// Form is what the phone sends to its server.
func (p *Phone) Form(proxy string) url.Values {
	return url.Values{"pushTokenHash": {Hash(p.Token)}, "devicePublicKey": {PublicPEM(Key())}, "proxyServer": {proxy}, "format": {"json"}}
}

// Register tells the server of the phone.
func (p *Phone) Register(proxy string) *Phone {
	p.T.Helper()
	p.Identity = p.Expect(http.StatusCreated, "POST"+Route, "%s", p.Form(proxy).Encode())
	return p
}

// RegisterAtBoth also tells the proxy.
func (p *Phone) RegisterAtBoth(proxy string) *Phone {
	p.T.Helper()
	p.Register(proxy)
	atProxy := testkit.NewCaller(p.T, proxy, "", "")
	atProxy.Header = p.Header
	atProxy.Expect(http.StatusOK, "POST /devices", "%s", url.Values{
		"pushToken": {p.Token}, "deviceIdentifier": {p.Identifier()},
		"deviceIdentifierSignature": {testkit.Text(p.Identity, "signature")}, "userPublicKey": {testkit.Text(p.Identity, "publicKey")},
	}.Encode())
	return p
}

// Identifier is the phone's at its proxy.
func (p *Phone) Identifier() string { return testkit.Text(p.Identity, "deviceIdentifier") }

// Open verifies and decrypts an object with a subject and a signature.
func (p *Phone) Open(push any) string {
	p.T.Helper()
	block, _ := pem.Decode([]byte(testkit.Text(p.Identity, "publicKey")))
	userKey := testkit.Must(x509.ParsePKIXPublicKey(block.Bytes)).(*rsa.PublicKey)
	subject := testkit.Must(base64.StdEncoding.DecodeString(testkit.Text(push, "subject")))
	digest := sha512.Sum512(subject)
	err := rsa.VerifyPKCS1v15(userKey, crypto.SHA512, digest[:], testkit.Must(base64.StdEncoding.DecodeString(testkit.Text(push, "signature"))))
	var plaintext []byte
	if err == nil && p.OAEP {
		plaintext, err = rsa.DecryptOAEP(sha1.New(), nil, Key(), subject, nil) //nolint:gosec // see the import
	} else if err == nil {
		plaintext, err = rsa.DecryptPKCS1v15(nil, Key(), subject) //nolint:staticcheck // as older apps do
	}
	if err != nil {
		p.T.Fatalf("the phone cannot open %v: %v", push, err)
	}
	return string(plaintext)
}
