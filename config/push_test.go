package config_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"switchboard/config"
	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
)

func TestPushProxyCredentials(t *testing.T) {
	account := JSON(Object{"project_id": "p", "client_email": "e", "private_key": phone.PrivatePEM(phone.Key())})
	key := phone.PrivatePEM(Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)))
	load := func(account, key, more string) (*config.Config, error) {
		return config.Load(File(t, "server.conf", fmt.Sprintf("[pushproxy]\nfcmcredentials = %s\napnskey = %s\napnskeyid = K\napnsteamid = T\napnstopic = a.b\n%s",
			File(t, "account.json", account), File(t, "key.p8", key), more)), nil)
	}
	got := Must(load(encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), account), "\uFEFF"+strings.ReplaceAll(key, "\n", "\r\n"), "apnsurl = Sandbox"))
	if p := got.PushProxy; !p.Enabled || p.FCM.ProjectID != "p" || p.APNs.URL != "https://api.sandbox.push.apple.com" || len(got.Warnings) > 0 {
		t.Errorf("%+v, with the warnings %v", p, got.Warnings)
	}
	if got := Must(load("", "", "enabled = false")); got.PushProxy.Enabled {
		t.Error("it is on")
	}
	certificate, _ := Certificate()
	for cause, c := range map[string][3]string{
		"no JSON":              {key, key, ""},
		"google-services.json": {`{"project_info":{}}`, key, ""},
		"no RSA key":           {`{"project_id":"p","client_email":"e"}`, key, ""},
		"no APNs key":          {account, certificate, ""},
		"remove the quotes":    {account, key, `apnstopic = "a.b"`},
		"the team's id":        {account, key, "apnsteamid ="},
		"pkcs1 or oaep":        {account, key, "[push]\npadding = none"},
		"holds no certificate": {account, key, "[app]\ncafile = " + File(t, "ca.pem", key)},
	} {
		_, err := load(c[0], c[1], c[2])
		HasText(t, fmt.Sprint(err), "server.conf:", cause)
	}
}
