// Package firefox drives a headless Firefox for tests, by WebDriver BiDi. Firefox calls home
// in many ways, so it is for tests that have a network of their own.
package firefox

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	"switchboard/internal/testkit"
)

// These give it a camera and a microphone that need no permission, and let it call over loopback.
const preferences = `user_pref("media.navigator.streams.fake", true);
user_pref("media.navigator.permission.disabled", true);
user_pref("media.navigator.video.default_fps", 10);
user_pref("media.autoplay.default", 0);
user_pref("media.peerconnection.ice.loopback", true);
user_pref("media.cubeb.force_mock_context", true);
user_pref("network.manage-offline-status", false);
user_pref("fission.autostart", false);
user_pref("dom.ipc.processPrelaunch.enabled", false);
`

// Tab is the browser's only one.
type Tab struct {
	t       testing.TB
	socket  *websocket.Conn
	context string
	lastID  int
}

// Start returns the tab of a new browser, which ends with the test.
func Start(t testing.TB) *Tab {
	t.Helper()
	program, profile, address := testkit.Program(t, "firefox-esr"), t.TempDir(), testkit.FreeAddress()
	testkit.Must(0, os.WriteFile(filepath.Join(profile, "user.js"), []byte(preferences), 0o600))
	_, port, _ := net.SplitHostPort(address)
	cmd := exec.CommandContext(t.Context(), program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port", port) //nolint:gosec // the test's own
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), "HOME="+profile), &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }
	testkit.Must(0, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	tab := &Tab{t: t}
	for deadline := time.Now().Add(4 * testkit.Patience); tab.socket == nil; time.Sleep(100 * time.Millisecond) {
		var err error
		tab.socket, _, err = websocket.DefaultDialer.Dial("ws://"+address+"/session", nil)
		if err != nil && time.Now().After(deadline) {
			t.Fatal("Firefox does not start:", err)
		}
	}
	t.Cleanup(func() { _ = tab.socket.Close() })
	tab.call("session.new", testkit.Object{"capabilities": testkit.Object{}})
	tab.context = testkit.Text(tab.call("browsingContext.create", testkit.Object{"type": "tab"}), "context")
	return tab
}

func (tab *Tab) call(method string, params testkit.Object) any {
	tab.t.Helper()
	tab.lastID++
	testkit.Must(0, tab.socket.WriteJSON(testkit.Object{"id": tab.lastID, "method": method, "params": params}))
	_ = tab.socket.SetReadDeadline(time.Now().Add(4 * testkit.Patience))
	var reply testkit.Object
	if err := tab.socket.ReadJSON(&reply); err != nil || reply["type"] != "success" {
		tab.t.Fatalf("%s: %v, %v", method, reply, err)
	}
	return reply["result"]
}

// Open goes to a URL, and has a script run before the page's own.
func (tab *Tab) Open(url, preload string) {
	tab.t.Helper()
	tab.call("script.addPreloadScript", testkit.Object{"functionDeclaration": "() => {" + preload + "}"})
	tab.call("browsingContext.navigate", testkit.Object{"context": tab.context, "url": url, "wait": "complete"})
}

// Eval returns the awaited value of a JavaScript expression, as a string.
func (tab *Tab) Eval(expression string) string {
	tab.t.Helper()
	result := tab.call("script.evaluate", testkit.Object{
		"expression": "(async () => String(await (" + expression + ")))()", "target": testkit.Object{"context": tab.context}, "awaitPromise": true, "userActivation": true,
	})
	if testkit.Text(result, "type") != "success" {
		tab.t.Fatalf("%s: %v", expression, testkit.Get(result, "exceptionDetails.text"))
	}
	return testkit.Text(result, "result.value")
}

// Await waits until a JavaScript expression is truthy.
func (tab *Tab) Await(expression string) {
	tab.t.Helper()
	for deadline := time.Now().Add(2 * testkit.Patience); tab.Eval("Boolean("+expression+")") != "true"; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			tab.t.Fatalf("Firefox has waited in vain for %s\nThe page says:\n%s", expression, tab.Eval("document.body.innerText"))
		}
	}
}
