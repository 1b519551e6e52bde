package exapp_test

import (
	"net/url"
	"testing"

	"switchboard/exapp"
)

func FuzzParseManifest(f *testing.F) {
	f.Add(`{"appid":"bot","name":"Bot","version":"1.0.0","secret":"s","host":"127.0.0.1","port":9030,"protocol":"http","system_app":0,"scopes":{"required":[1,"TALK"],"optional":[]}}`)
	f.Add(`{"id":"a","version":1,"host":"[::1]","port":"80","scopes":["ALL"]}`)
	f.Fuzz(func(t *testing.T, text string) {
		app, _, err := exapp.ParseManifest(text)
		if err != nil {
			return
		}
		if u, err := url.Parse(app.URL); err != nil || u.Hostname() == "" || u.User != nil || u.RawQuery+u.Fragment != "" || app.ID == "" || app.Version == "" {
			t.Fatalf("%+v", app)
		}
	})
}
