package exapp_test

import (
	"fmt"
	"testing"

	"switchboard/exapp"
	. "switchboard/internal/testkit"
)

func TestManifestsAsPeopleTypeThem(t *testing.T) {
	const want = `{"ID":"demo","Name":"demo","Version":"1.0","Secret":"12345","URL":"http://[::1]:9000","System":true,"Required":["FILES","SYSTEM"]}`
	for _, text := range []string{
		`{"appid":"demo","version":"1.0","secret":"12345","protocol":"http","host":"::1","port":9000,"system_app":true,"scopes":{"required":["FILES","SYSTEM"],"optional":[]}}`,
		`{"ID":" demo ","name":null,"version":1.0,"secret":12345,"protocol":"HTTP","host":"[::1]","port":"9000","system_app":1,"scopes":["dav","SYSTEM_API_SCOPE"],"extra":1}`,
	} {
		app, remarks, err := exapp.ParseManifest(text)
		Like(t, Parse(JSON(Must(app, err))), want)
		HasText(t, fmt.Sprint(remarks), "guessed")
	}
	for cause, more := range map[string]string{
		"line 2": ",\n", `"port"`: `,"port":70000`, "without http://": `,"host":"http://localhost"`, "or a port": `,"host":"localhost:80"`,
		"built-in": `,"appid":"Spreed"`, `"appid"`: `,"appid":"a/b"`, `"version"`: `,"version":""`, `requires "MAIL"`: `,"scopes":["MAIL"]`,
		"must be like": `,"scopes":{"needed":["FILES"]}`, "true or false": `,"system_app":"maybe"`, "UTF-8": ",\"name\":\"\xfc\"", "must be a string": `,"secret":{}`,
	} {
		_, _, err := exapp.ParseManifest(`{"appid":"demo","version":"1","port":1` + more + "}")
		HasText(t, fmt.Sprint(err), cause)
	}
}
