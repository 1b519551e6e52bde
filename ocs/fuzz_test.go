package ocs_test

import (
	"bytes"
	"errors"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	. "switchboard/internal/testkit"
	"switchboard/ocs"
)

func isText(value string) bool { return utf8.ValidString(value) && !strings.Contains(value, "\x00") }

func readParameters(t *testing.T, query, contentType, body string) (*ocs.Request, error) {
	r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body))
	r.URL.RawQuery, r.Header["Content-Type"] = query, []string{contentType}
	request, err := ocs.ReadRequest(httptest.NewRecorder(), r)
	if refusal, ok := errors.AsType[*ocs.Error](err); err != nil && (!ok || refusal.Code/100 != 4) {
		t.Fatalf("no clear refusal: %v", err)
	}
	return request, err
}

func FuzzParameters(f *testing.F) {
	f.Add("v=1&v[]=%ff;x", "", "v[a]=2")
	f.Add("", "application/json", `{"v":["\u0000",1,null,{"a":[]}]}`)
	f.Add("v", "multipart/form-data; boundary=b", "--b\r\nContent-Disposition: form-data; name=v\r\n\r\n1\r\n--b--\r\n")
	f.Fuzz(func(t *testing.T, query, contentType, body string) {
		if r, err := readParameters(t, query, contentType, body); err == nil && !isText(strings.Join(r.Strings("v"), " ")) {
			t.Fatalf("no text: %q", r.Strings("v"))
		}
	})
}

// FuzzEncodingsAgree demands that a value reads the same however it was sent.
func FuzzEncodingsAgree(f *testing.F) {
	for _, seed := range []string{"a b+c;d=e&f", "\uFEFF\r\n", "null", "[1]", "\x00", "😀"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if !utf8.ValidString(value) || len(value) > 10_000 {
			return
		}
		var parts bytes.Buffer
		form, writer := url.Values{"v": {value}}.Encode(), multipart.NewWriter(&parts)
		Must(0, errors.Join(writer.WriteField("v", value), writer.Close()))
		for _, way := range [][3]string{{form}, {"", "", form}, {"", "application/json", JSON(Object{"v": value})}, {"", writer.FormDataContentType(), parts.String()}} {
			if r, err := readParameters(t, way[0], way[1], way[2]); (err == nil) != isText(value) || (err == nil && r.String("v") != value) {
				t.Fatalf("%q: %v, %q", way, err, r.String("v"))
			}
		}
	})
}

// FuzzParseDate demands that a date which is read can be stored and written out again.
func FuzzParseDate(f *testing.F) {
	for _, seed := range []string{"2026-12-20", "2026W535T23:59:59.5+01", "2026-366", " 20261220t1200z", "0000-W01-1", "9999-12-31T23:59-24:00"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		date, ok := ocs.ParseDate(text)
		if again, _ := ocs.ParseDate(date.UTC().Format(time.RFC3339Nano)); ok && !again.Equal(date) {
			t.Fatalf("%v comes back as %v", date, again)
		}
	})
}
