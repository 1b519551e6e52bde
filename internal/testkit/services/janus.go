package services

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/gorilla/websocket"

	"switchboard/internal/testkit"
)

// JanusServer is the system's Janus, with only its videoroom and its WebSockets.
type JanusServer struct {
	*Service
	URL         string
	adminURL    string
	adminSocket *websocket.Conn
}

// Janus runs it. Media flows only within OwnNetwork.
func Janus(t testing.TB) *JanusServer {
	t.Helper()
	return JanusWith(t, JanusSettings{})
}

// JanusSettings are further lines for sections of Janus's files.
type JanusSettings struct {
	General, NAT, Plugins, Media string // of janus.jcfg
	Verbose                      bool
	Videoroom                    string
}

// JanusWith is Janus with other settings.
func JanusWith(t testing.TB, extra JanusSettings) *JanusServer {
	t.Helper()
	program, s, admin, folder := testkit.Program(t, "janus"), newService(t), testkit.FreeAddress(), t.TempDir()
	_, adminPort, _ := net.SplitHostPort(admin)
	for kind, name := range map[string]string{"plugins": "libjanus_videoroom.so", "transports": "libjanus_websockets.so", "empty": ""} {
		testkit.Must(0, os.Mkdir(filepath.Join(folder, kind), 0o700))
		for _, library := range testkit.Must(filepath.Glob("/usr/lib/*/janus/" + kind + "/" + name)) {
			testkit.Must(0, os.Symlink(library, filepath.Join(folder, kind, name)))
		}
	}
	level := 2
	if extra.Verbose {
		level = 5
	}
	for name, text := range map[string]string{
		"janus.jcfg": fmt.Sprintf(`general: { plugins_folder = "%s/plugins"; transports_folder = "%[1]s/transports"; events_folder = "%[1]s/empty";
			loggers_folder = "%[1]s/empty"; interface = "127.0.0.1"; debug_level = %d; %s }
			nat: { full_trickle = true; ignore_mdns = true; ice_enforce_list = "127.0.0.1"; %s }
			plugins: { %s }
			media: { %s }`, folder, level, extra.General, extra.NAT, extra.Plugins, extra.Media),
		"janus.transport.websockets.jcfg": fmt.Sprintf(`general: { ws = true; ws_ip = "127.0.0.1"; ws_port = %s; json = "compact" }
			admin: { admin_ws = true; admin_ws_ip = "127.0.0.1"; admin_ws_port = %s }`, s.Port, adminPort),
		"janus.plugin.videoroom.jcfg": "general: { " + extra.Videoroom + " }",
	} {
		testkit.Must(0, os.WriteFile(filepath.Join(folder, name), []byte(text), 0o600))
	}
	j := &JanusServer{Service: s.start(program, "-F", folder, "-C", filepath.Join(folder, "janus.jcfg"), "-o"), URL: "ws://" + s.Addr, adminURL: "ws://" + admin}
	t.Cleanup(j.closeAdmin)
	return j
}

// admin keeps its connection and repeats its read-only request, since Janus now and then drops a new connection.
func (j *JanusServer) admin(request testkit.Object) (answer any) {
	j.t.Helper()
	request["transaction"] = "t"
	testkit.Eventually(j.t, "an answer of Janus's admin API", func() bool {
		var err error
		if j.adminSocket == nil {
			j.adminSocket, _, err = (&websocket.Dialer{Subprotocols: []string{"janus-admin-protocol"}}).Dial(j.adminURL, nil) //nolint:bodyclose // gorilla has closed it.
		}
		if err == nil {
			err = errors.Join(j.adminSocket.WriteMessage(websocket.TextMessage, []byte(testkit.JSON(request))), j.adminSocket.ReadJSON(&answer))
		}
		if err != nil {
			j.closeAdmin()
		}
		return err == nil
	})
	return answer
}

func (j *JanusServer) closeAdmin() {
	if j.adminSocket != nil {
		_ = j.adminSocket.Close()
		j.adminSocket = nil
	}
}

// Rooms returns the videoroom's.
func (j *JanusServer) Rooms() []any {
	return testkit.List(j.admin(testkit.Object{"janus": "message_plugin", "plugin": "janus.plugin.videoroom", "request": testkit.Object{"request": "list"}}), "response.list")
}

// AwaitCounts waits until there are that many rooms, and handles besides the one that each session keeps.
func (j *JanusServer) AwaitCounts(rooms, handles int) {
	j.t.Helper()
	testkit.Eventually(j.t, fmt.Sprintf("%d rooms and %d handles in Janus", rooms, handles), func() bool {
		count := 0
		for _, id := range testkit.List(j.admin(testkit.Object{"janus": "list_sessions"}), "sessions") {
			count += len(testkit.List(j.admin(testkit.Object{"janus": "list_handles", "session_id": int64(id.(float64))}), "handles")) - 1
		}
		return count == handles && len(j.Rooms()) == rooms
	})
}
