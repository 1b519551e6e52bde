package main

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	. "switchboard/internal/testkit"
)

func (s *installation) Litmus(t *testing.T) {
	litmus := exec.Command(Program(t, "litmus"), s.admin.URL+"/remote.php/dav/files/admin/", "admin", firstPassword)
	litmus.Dir, litmus.Env = t.TempDir(), append(os.Environ(), "TESTS=basic copymove props")
	if output, err := litmus.CombinedOutput(); err != nil || bytes.Count(output, []byte(" 0 failed")) != 3 {
		t.Errorf("%v\n%s", err, output)
	}
}

func (s *installation) RcloneCopiesATreeUpAndBack(t *testing.T) {
	rclone := func(args ...string) string {
		output, err := exec.Command(Program(t, "rclone"), append(args, "--config", filepath.Join(t.TempDir(), "none"), "--quiet")...).CombinedOutput()
		if err != nil {
			t.Fatalf("%v\n%s", err, output)
		}
		return strings.TrimSpace(string(output))
	}
	source, target := t.TempDir(), t.TempDir()
	for name, content := range map[string]string{"empty": "", "a b/ü #?%&+;<日本>.txt": "text", "a b/c/large": strings.Repeat("0123456789", 300_000)} {
		path, modified := filepath.Join(source, name), time.Unix(1_500_000_000, 0)
		Must(0, os.MkdirAll(filepath.Dir(path), 0o700))
		Must(0, os.WriteFile(path, []byte(content), 0o600))
		Must(0, os.Chtimes(path, modified, modified))
	}
	remote := []string{"--webdav-url", s.admin.URL + "/remote.php/dav/files/admin", "--webdav-vendor", "nextcloud",
		"--webdav-user", "admin", "--webdav-pass", rclone("obscure", firstPassword)}
	rclone(append(remote, "copy", source, ":webdav:tree")...)
	rclone(append(remote, "copy", ":webdav:tree", target)...)
	read := func(root string) map[string]string {
		tree := map[string]string{}
		Must(0, fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				tree[path] = fmt.Sprint(Must(entry.Info()).ModTime().Unix(), string(Must(os.ReadFile(filepath.Join(root, path)))))
			}
			return err
		}))
		return tree
	}
	if diff := cmp.Diff(read(source), read(target)); diff != "" {
		t.Errorf("%.2000s", diff)
	}
}

func (s *installation) FilesKeepTheirIDsAndNames(t *testing.T) {
	c := s.admin
	c.Expect(201, "MKCOL"+home+"folder", "")
	put := c.Do("PUT"+home+"folder/u%CC%88.html", "<script>alert(1)</script>")
	got := c.Do("GET /remote.php/dav/files/ADMIN/folder/%C3%BC.html", "")
	HasText(t, fmt.Sprint(got.Header, got.Body), "attachment;", "sandbox", "nosniff", "<script>", put.Header.Get("ETag"))

	before := with(c, "Depth", "0").Do("PROPFIND /remote.php/webdav", "").Body
	with(c, "If-Match", `"stale"`).Expect(412, "PUT"+home+"folder/%C3%BC.html", "x")
	with(c, "If-Match", put.Header.Get("ETag")).Expect(204, "PUT"+home+"folder/%C3%BC.html", "12345")
	if after := with(c, "Depth", "0").Do("PROPFIND /remote.php/webdav", "").Body; strings.Contains(after, strings.Split(before, "getetag")[1]) {
		t.Errorf("the top's tag has not changed: %s", after)
	}
	relocate(c, 201, "MOVE", "folder/%C3%BC.html", "moved")
	HasText(t, c.Do("PROPFIND"+home+"moved", "").Body, "<oc:id>"+put.Header.Get("OC-FileId")+"</oc:id>", "<d:getcontentlength>5<", "<oc:permissions>RGDNVW<")
	relocate(c, 403, "MOVE", "folder", "folder/inner")
	relocate(c, 403, "COPY", "moved", "../../dav/files/other/x")
	c.Expect(400, "PUT"+home+"%2e%2e/x", "")
	c.Expect(400, "PUT"+home+strings.Repeat("n", 256), "")
	c.Expect(501, "MKCOL /remote.php/dav/uploads/admin/1", "")
	with(c, "OC-Chunked", "1").Expect(501, "PUT"+home+"x-chunking-1-2-0", "")
	Equal(t, entries(c, home), `["folder/","moved"]`)
	if want := "You moved moved\nYou changed folder/ü.html\nYou created folder/ü.html\nYou created folder\n"; subjects(c) != want {
		t.Errorf("the activity is:\n%s", subjects(c))
	}
	feed := c.Do("GET /ocs/v2.php/apps/activity/api/v2/activity/files?limit=3", "")
	next := strings.TrimPrefix(strings.Split(feed.Header.Get("Link"), ">")[0], "<"+c.URL)
	Like(t, c.Expect(200, "GET "+next, ""), `[{"type":"file_created","object_name":"/folder"}]`)
}

func (s *installation) UploadsAreWholeAndWithinQuota(t *testing.T) {
	c := s.admin
	c.Expect(200, "PUT"+cloudAPI+"/users/admin", `{"key":"quota","value":"10 B"}`)
	c.Expect(201, "PUT"+home+"file", "12345678")
	c.Expect(507, "PUT"+home+"more", "123")
	relocate(c, 507, "COPY", "file", "more")
	request := Must(http.NewRequest(http.MethodPut, c.URL+"/remote.php/webdav/file", io.MultiReader(strings.NewReader("of unknown length"))))
	request.SetBasicAuth(c.User, c.Password)
	if status := Must(c.Client.Do(request)).StatusCode; status != 507 {
		t.Errorf("a chunked body beyond the quota got %d", status)
	}
	conn := Must(net.Dial("tcp", s.address())).(*net.TCPConn)
	defer conn.Close()
	fmt.Fprintf(conn, "PUT /remote.php/webdav/file HTTP/1.1\r\nHost: x\r\nAuthorization: %s\r\nContent-Length: 9\r\n\r\ncut", request.Header.Get("Authorization"))
	Must(0, conn.CloseWrite())
	HasText(t, string(Must(io.ReadAll(conn))), " 400 ")
	HasText(t, c.Do("GET"+home+"file", "").Body, "12345678")
	Like(t, c.Expect(200, "GET"+cloudAPI+"/user", ""), `{"quota":{"used":8,"free":2,"total":10,"relative":80}}`)
}

func (s *installation) RelativeDestinationIsRefused(t *testing.T) {
	s.admin.Expect(201, "PUT"+home+"file", "text")
	for _, destination := range []string{"admin/x", "admin/a name that is longer than the root"} {
		with(s.admin, "Destination", destination).Expect(403, "MOVE"+home+"file", "")
	}
	Equal(t, entries(s.admin, home), `["file"]`)
}

const setProperty = `<d:propertyupdate xmlns:d="DAV:" xmlns:x="%s"><d:set><d:prop>%s</d:prop></d:set></d:propertyupdate>`

func (s *installation) PropertiesAreBoundedBeforeTheyAreStored(t *testing.T) {
	var long string // random, as PostgreSQL compresses what it indexes
	for range 1000 {
		long += rand.Text()
	}
	s.admin.Expect(507, "PROPPATCH"+home, setProperty, long, "<x:a/>")
	before := s.residentKiB()
	s.admin.Expect(507, "PROPPATCH"+home, setProperty, long, "<a>"+strings.Repeat("<x:a/>", 6000)+"</a>")
	if added := s.residentKiB() - before; added > 100<<10 {
		t.Errorf("one request added %.0f KiB", added)
	}
}

func (s *installation) MalformedPropertiesAreRefused(*testing.T) {
	for _, property := range []string{`<x:1/>`, `<x:/>`, `<xml:a/>`, `<a><b c="1" c="2"/></a>`, `<a><b x:-="1"/></a>`} {
		s.admin.Expect(400, "PROPPATCH"+home, setProperty, "urn:x", property)
	}
	s.admin.Expect(207, "PROPPATCH"+home, setProperty, "urn:x", `<x:é><_b c="1" x:c="2" xml:lang="en"/></x:é>`)
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) { return len(p), nil }

func BenchmarkGibibyteUpAndDown(b *testing.B) {
	server := launch(b, ownSettings("data", ""))
	admin := server.asAdmin()
	admin.Expect(201, "PUT"+home+"large", "")
	before, peak := server.residentKiB(), 0.0
	done := make(chan int64)
	go func() {
		var received int64
		for _, method := range []string{http.MethodPut, http.MethodGet} {
			request := Must(http.NewRequest(method, admin.URL+"/remote.php/webdav/large", map[string]io.Reader{http.MethodPut: io.LimitReader(zeros{}, 1<<30)}[method]))
			request.SetBasicAuth(admin.User, admin.Password)
			received = Must(io.Copy(io.Discard, Must(admin.Client.Do(request)).Body))
		}
		done <- received
	}()
	for {
		select {
		case <-time.After(20 * time.Millisecond):
			peak = max(peak, server.residentKiB())
		case received := <-done:
			if received != 1<<30 {
				b.Fatalf("%d bytes came back", received)
			}
			b.ReportMetric((peak-before)/1024, "MiB-added")
			return
		}
	}
}

func (s *installation) SearchFindsOnlyOwnFilesByID(t *testing.T) {
	id := s.admin.Do("PUT"+home+"file", "text").Header.Get("OC-FileId")
	query := `<?xml version='1.0' encoding='us-ascii'?><d:searchrequest xmlns:d="DAV:" xmlns:oc="http://owncloud.org/ns"><d:basicsearch>
		<d:select><d:prop><oc:size/></d:prop></d:select>
		<d:where><d:eq><d:prop><oc:fileid/></d:prop><d:literal>` + id + `</d:literal></d:eq></d:where></d:basicsearch></d:searchrequest>`
	HasText(t, s.admin.Do("SEARCH /remote.php/dav", query).Body, "<d:href>/remote.php/dav/files/admin/file</d:href>", "<oc:size>4<")
	if got := s.user("bob").Do("SEARCH /remote.php/dav", query); got.Status != 207 || strings.Contains(got.Body, "href") {
		t.Errorf("another user finds %+v", got)
	}
	s.admin.Expect(501, "SEARCH /remote.php/dav", strings.ReplaceAll(query, "d:eq", "d:like"))
}
