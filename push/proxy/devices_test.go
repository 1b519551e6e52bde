package proxy_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/phone"
)

func (s *site) Vectors(t *testing.T) {
	v := Parse(string(Must(os.ReadFile("../testdata/vectors.json"))))
	formOfIdentity := func(identity, token any) url.Values {
		return url.Values{
			"pushToken": {Text(token, "pushToken")}, "deviceIdentifier": {Text(identity, "deviceIdentifier")},
			"deviceIdentifierSignature": {Text(identity, "signature")}, "userPublicKey": {Text(v, "userPublicKey")},
		}
	}
	tokens := List(v, "tokens")
	s.send(400, "POST /devices", formOfIdentity(Get(v, "mustNotVerify"), tokens[0]))
	for i, identity := range List(v, "identities") {
		s.send(200, "POST /devices", formOfIdentity(identity, tokens[i]))
		Like(t, tokens[i], `{"pushTokenHash":%q}`, phone.Hash(Text(tokens[i], "pushToken")))
	}
	messages := List(v, "messages")
	Equal(t, s.Do("POST /notifications", "%s", Text(v, "formBody")).Body, allWell)
	Equal(t, s.push(Get(messages[1], "entry")), allWell)
	for _, message := range messages {
		Like(t, s.google.Next(Text(tokens[0], "pushToken")), `{"data":{"subject":%q,"signature":%q},"android":{"priority":%q}}`,
			Text(message, "entry.subject"), Text(message, "entry.signature"), Text(message, "entry.priority"))
	}
}

func (s *site) EveryEncoding(*testing.T) {
	d := device{"alice", "fcm:token", phone.Key()}
	form, asJSON, multipart := d.form("http.useragent", phone.FilesAndroid), Object{}, ""
	for name := range form {
		asJSON[name] = form.Get(name)
		multipart += fmt.Sprintf("--b\r\nContent-Disposition: form-data; name=%q\r\n\r\n%s\r\n", name, form.Get(name))
	}
	for _, c := range []struct{ contentType, query, body string }{
		{"application/x-www-form-urlencoded; charset=UTF-8", "?format=json", form.Encode()},
		{"", "?" + form.Encode(), ""},
		{"application/json", "", JSON(asJSON)},
		{"multipart/form-data; boundary=b", "", multipart + "--b--\r\n"},
	} {
		s.Header.Set("Content-Type", c.contentType)
		for _, step := range []struct {
			method string
			status int
		}{{"POST", 200}, {"POST", 200}, {"DELETE", 200}, {"DELETE", 403}} {
			s.Expect(step.status, step.method+" /devices"+c.query, "%s", c.body)
		}
	}
}

func (s *site) MalformedDevicesAreRefused(t *testing.T) {
	d, other := device{"alice", "fcm:token", phone.Key()}, device{"bob", "", phone.OtherKey()}
	for field, values := range map[string][]string{
		"pushToken":                 {"", "a b", "a\nb", "ü", strings.Repeat("x", 4097), phone.AppleToken("AB") + " ../x"},
		"deviceIdentifier":          {"", "!", "YQ==", other.identifier()},
		"deviceIdentifierSignature": {"", "!", sign(other.key, d.name)},
		"userPublicKey":             {"", "key", phone.PrivatePEM(d.key), phone.PublicPEM(other.key)},
	} {
		for _, value := range values {
			s.send(400, "POST /devices", d.form(field, value))
		}
	}
	if s.number(`SELECT count(*) FROM proxy_devices`) != 0 {
		t.Error("a refused device was stored")
	}
	s.send(200, "POST /devices", d.form())
	s.send(400, "DELETE /devices", d.form("userPublicKey", "key"))
	s.send(400, "DELETE /devices", d.form("deviceIdentifier", "YQ=="))
	s.send(403, "DELETE /devices", d.form("deviceIdentifierSignature", sign(d.key, "else")))
	s.send(403, "DELETE /devices", device{d.name, "", other.key}.form())
	Equal(t, s.push(d.alert()), allWell)
}

func (s *site) AnotherKeyNeedsProof(t *testing.T) {
	var asked atomic.Int32
	cloud := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked.Add(1)
		switch strings.TrimPrefix(r.RequestURI, "/nc/ocs/v2.php/identityproof/key/") {
		case "a@b%20c?format=json":
			fmt.Fprintf(w, `{"ocs":{"data":{"public":%q}}}`, phone.PublicPEM(phone.OtherKey()))
		case "old?format=json":
			fmt.Fprintf(w, `{"ocs":{"data":{"public":%q}}}`, phone.PublicPEM(phone.Key()))
		default:
			http.Redirect(w, r, "a@b%20c?format=json", http.StatusFound)
		}
	}))
	defer cloud.Close()
	first, proof := s.register("first"), "a@b c@"+cloud.URL+"/nc/"
	s.send(200, "POST /devices", device{"a second account", first.token, phone.OtherKey()}.form())

	rival := device{first.name, "rival", phone.OtherKey()}
	s.send(409, "POST /devices", rival.form())
	s.send(400, "POST /devices", rival.form("cloudId", "nobody"))
	s.send(403, "POST /devices", rival.form("cloudId", "old@"+cloud.URL+"/nc"))
	s.send(403, "POST /devices", rival.form("cloudId", "moved@"+cloud.URL+"/nc"))
	Equal(t, s.push(rival.alert()), oneFailed)
	s.send(200, "POST /devices", rival.form("cloudId", proof))
	Equal(t, s.push(rival.alert(), first.alert()), allWell)

	// The same phone, whose server has a new key.
	renewed := device{first.name, first.token, phone.OtherKey()}
	s.send(200, "POST /devices", renewed.form("cloudId", proof))
	Equal(t, s.push(first.alert(), renewed.alert()), oneFailed)

	s.config.AllowPrivate = false
	s.restart()
	before := asked.Load()
	for _, server := range []string{cloud.URL, cloud.Listener.Addr().String()} {
		s.send(403, "POST /devices", first.form("cloudId", "old@"+server+"/nc"))
	}
	if s.log.Await("identity proof failed", "not public"); asked.Load() != before {
		t.Error("a private address was asked")
	}
}
