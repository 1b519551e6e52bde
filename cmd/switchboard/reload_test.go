package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	. "switchboard/internal/testkit"
)

// reload waits for one more log line with the message.
func (p *process) reload(settings, message string) {
	p.t.Helper()
	before := len(p.Log.Lines(message))
	Must(0, os.WriteFile(filepath.Join(p.Dir, "server.conf"), []byte(settings), 0o600))
	p.Signal(syscall.SIGHUP)
	Eventually(p.t, message, func() bool { return len(p.Log.Lines(message)) > before })
}

func refusedLogin(t *testing.T, address string, cloud *Cloud, code string) {
	t.Helper()
	c := NewClient(t, new(Names), Must(OpenWebSocket("http://"+address, nil)))
	c.Send(JSON(Object{"type": "hello", "hello": HelloV1(cloud, "carol")}))
	c.ExpectError(code)
}

func TestReloadChangesBackendsAndKeepsSessions(t *testing.T) {
	t.Parallel()
	first, second := NewCloud(t, nil), NewCloud(t, nil)
	server := launch(t, settingsFor(first))
	address := server.address()
	alice, bob := loginAt(t, address, first, "alice"), loginAt(t, address, first, "bob")
	refusedLogin(t, address, second, "invalid_backend")

	both := settingsFor(first) + fmt.Sprintf("[backend]\nbackends = cloud, second\n[second]\nurls = %s\nsecret = ", second.URL)
	server.reload(both+"a-secret-with-a-slip", "configuration reloaded")
	refusedLogin(t, address, second, "invalid_request")
	server.reload(both+second.Secret+"\n[limits]\nframerate = 5", "configuration reloaded")
	server.Log.Await("need a restart", "framerate")
	carol := loginAt(t, address, second, "carol")
	carol.Send(`{"type":"room","room":{"roomid":"r"}}`)
	carol.ExpectLike(`{"type":"room"}`)
	if response := Must(http.DefaultClient.Do(second.RoomRequest("http://"+address+"/api/v1/room/r", `{"type":"delete","delete":{}}`))); response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}
	carol.SkipTo(`{"room":{"roomid":""}}`)
	tell(alice, loginAt(t, address, first, "dave"), "old and new sessions meet")

	for _, broken := range []string{"", both, both + second.Secret + "\n[http]\nlisten = 80", "\x00\x01 no INI file"} {
		server.reload(broken, "is not reloaded")
		tell(carol, loginAt(t, address, second, "erin"), "nothing has changed")
	}
	server.reload(strings.ReplaceAll(settingsFor(first), "cloud", "renamed"), "would split its rooms")
	tell(alice, loginAt(t, address, first, "frank"), "one backend still")
	server.reload(settingsFor(first), "configuration reloaded")
	refusedLogin(t, address, second, "invalid_backend")
	tell(alice, bob, "still here")
}

func TestReloadChangesTheCertificate(t *testing.T) {
	t.Parallel()
	old, renewed, base := newKeyPair(t, sound), newKeyPair(t, sound), settingsFor(NewCloud(t, nil))
	settings := func(certificate, key string) string {
		return base + fmt.Sprintf("[https]\nlisten = 127.0.0.1:0\ncertificate = %s\nkey = %s", certificate, key)
	}
	server := launch(t, settings(old.certificate, old.key))
	address := server.address("tls=true")
	open := Must(tls.Dial("tcp", address, old.trusted()))
	defer open.Close()
	server.reload(settings(renewed.certificate, old.key), "is not reloaded")
	Must(tls.Dial("tcp", address, old.trusted())).Close()
	server.reload(settings(renewed.certificate, renewed.key), "configuration reloaded")
	Must(tls.Dial("tcp", address, renewed.trusted())).Close()
	fmt.Fprint(open, "GET /healthz HTTP/1.0\r\n\r\n")
	HasText(t, string(Must(io.ReadAll(open))), "200 OK")
}

func TestReloadDoesNotPassOverANewFile(t *testing.T) {
	t.Parallel()
	cmd := exec.Command(Must(os.Executable()))
	cmd.Dir, cmd.Env = t.TempDir(), append(serverEnvironment(), "SWITCHBOARD_HTTP_LISTEN=127.0.0.1:0", "SWITCHBOARD_BUILTIN_ENABLED=false")
	server := &process{Spawn(t, cmd), t}
	server.address()
	server.reload(anyPort, "restart it to use server.conf")
}

func TestReloadKeepsALegacyBackendBesideTheBuiltinOne(t *testing.T) {
	t.Parallel()
	settings := ownSettings(t.TempDir(), "") + "\n[backend]\nallowed = " + FreeAddress() + "\nsecret = "
	server := launch(t, settings+"a-secret-that-is-long-enough")
	server.address()
	server.reload(settings, "has lost its URL or its secret")
}
