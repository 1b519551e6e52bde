package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/services"
)

const firstPassword = "the first password"

// ownSettings turn the built-in backend on. Lines in extra belong to [builtin].
func ownSettings(data, extra string) string {
	return fmt.Sprintf("[http]\nlisten = 127.0.0.1:0\n[admin]\npassword = %s\n[builtin]\nenabled = true\ndata = %s\n%s\n", firstPassword, data, extra)
}

func (p *process) asAdmin() *Caller {
	return NewCaller(p.t, "http://"+p.address(), "admin", firstPassword)
}

func command(t testing.TB, folder, input string, args ...string) *process {
	cmd := exec.Command(Must(os.Executable()), args...)
	cmd.Dir, cmd.Stdin = folder, strings.NewReader(input)
	cmd.Env = append(serverEnvironment(), "SWITCHBOARD_HTTP_LISTEN=127.0.0.1:0")
	return &process{Spawn(t, cmd), t}
}

func newConversation(owner *Caller) (token string) {
	return Text(owner.Expect(201, "POST /v4/room", `{"roomType":3,"roomName":"Plans"}`), "token")
}

func TestFirstStartNeedsNothing(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	first := command(t, folder, "")
	url := "http://" + first.address()
	first.Log.Await("Open " + url + "/")
	password := regexp.MustCompile(`password (\S+)`).FindStringSubmatch(first.Log.Await("Sign in as admin"))[1]
	// Under another name than the printed one.
	admin := NewCaller(t, strings.Replace(url, "127.0.0.1", "localhost", 1), "admin", password)
	token := newConversation(admin)
	hello := admin.TalkHello("2.0")
	hello["auth"].(Object)["url"] = admin.URL + TalkAPI + "/v3/signaling/backend"
	NewClient(t, new(Names), Must(OpenWebSocket(admin.URL, nil))).Hello("", hello)
	inside := admin.Enter(token)
	admin.Expect(201, "POST /v1/chat/"+token, `{"message":"hello"}`)
	inside.SkipTo(`{"event":{"message":{"data":{"type":"chat"}}}}`)
	first.Signal(syscall.SIGTERM)
	first.expectExit(0)
	if mode := Must(os.Stat(filepath.Join(folder, "data", "switchboard.db"))).Mode().Perm(); mode != 0o600 || len(first.Log.Lines("WARN")) > 0 {
		t.Errorf("the database's mode is %v, and the log:\n%s", mode, first.Log)
	}

	second := command(t, folder, "")
	Like(t, NewCaller(t, "http://"+second.address(), "admin", password).Expect(200, "GET /v4/room", ""), `[{"lastMessage":{"message":"hello"}}]`)
	if len(second.Log.Lines("password")) > 0 {
		t.Errorf("the second start printed a password:\n%s", second.Log)
	}
}

func TestUserCommandBesideARunningServer(t *testing.T) {
	t.Parallel()
	server := launch(t, ownSettings("data", ""))
	url := "http://" + server.address()
	user := func(input string, args ...string) *process {
		return command(t, server.Dir, input, append([]string{"user"}, args...)...)
	}
	user("\uFEFFa password \r\n", "add", "alice", "-name", "Alice", "-group", "team").expectExit(0)
	user("a password", "add", "ALICE").expectExit(1, "exists already")
	user("short", "add", "bob").expectExit(1, "8 to 512 characters")
	user("a password", "add", "a/b").expectExit(1, "cannot be a user name")
	user("", "disable", "nobody").expectExit(1, "no user of that name")
	user("", "remove", "alice").expectExit(2, "usage")
	user("", "group", "alice", "-group", "crew").expectExit(0)
	user("", "list").expectExit(0, "crew, team")

	alice := NewCaller(t, url, "alice", "a password ")
	live := alice.Connect()
	reset := user("", "reset", "alice")
	reset.expectExit(0, "The password of alice is ")
	alice.Expect(401, "GET /v4/room", "")
	live.ExpectBye("logged_out")
	alice.Password = strings.Fields(reset.Log.Await("The password of"))[5]
	alice.Connect()
	launch(t, settingsFor(NewCloud(t, nil)), "user", "list").expectExit(1, "[builtin] enabled")
}

func TestUserCommandInAnotherFolder(t *testing.T) {
	t.Parallel()
	folder := t.TempDir()
	command(t, folder, "", "user", "disable", "admin").expectExit(1, "no database", "-config")
	command(t, folder, "", "user", "add", "alice").expectExit(0, "Starting a new database")
}

func TestAcknowledgedPostsSurviveAKillAndAreInABackup(t *testing.T) {
	t.Parallel()
	data, copied := t.TempDir(), filepath.Join(t.TempDir(), "new", "copy")
	server := launch(t, ownSettings(data, ""))
	admin := server.asAdmin()
	token := newConversation(admin)
	admin.Expect(201, "PUT /remote.php/webdav/note", "a file")
	var acknowledged atomic.Int64
	var posting sync.WaitGroup
	posting.Go(func() {
		for admin.Do("POST /v1/chat/"+token, `{"message":"%d"}`, acknowledged.Load()+1).Status == 201 {
			acknowledged.Add(1)
		}
	})
	Eventually(t, "posts", func() bool { return acknowledged.Load() > 20 })
	beforeBackup := acknowledged.Load()
	command(t, server.Dir, "", "backup", copied).expectExit(0)
	server.Kill()
	posting.Wait()

	for folder, wanted := range map[string]int64{data: acknowledged.Load(), copied: beforeBackup} {
		restored := launch(t, ownSettings(folder, "")).asAdmin()
		newest := restored.Expect(200, "GET /v4/room/"+token, "")
		// The ids count the note of the room's creation too.
		if text, id := Parse(Text(newest, "lastMessage.message")).(float64), Get(newest, "lastMessage.id"); text < float64(wanted) || id != text+1 {
			t.Errorf("%s ends at post %v with id %v, want %d or later", folder, text, id, wanted)
		}
		HasText(t, restored.Do("GET /remote.php/webdav/note", "").Body, "a file")
	}
	command(t, server.Dir, "", "backup", copied).expectExit(1, "exists already")
	command(t, server.Dir, "", "backup", filepath.Join(data, "inner")).expectExit(1, "inside the data folder")
	command(t, t.TempDir(), "", "backup", "copy").expectExit(1, "no database")
}

func TestTwoNodesServeOneConversation(t *testing.T) {
	t.Parallel()
	addresses := []string{FreeAddress(), FreeAddress()}
	shared := ownSettings("data", fmt.Sprintf("url = http://%s\ndatabase = %s\n[nats]\nurl = %s\n[redis]\nurl = redis://%s",
		addresses[0], services.PostgreSQL(t).NewDatabase(), services.NATS(t).Addr, services.Redis(t, "").Addr))
	nodes := []*process{launch(t, shared+"[http]\nlisten = "+addresses[0]), launch(t, shared+"[http]\nlisten = "+addresses[1])}
	Eventually(t, "both nodes being ready", (&deployment{addresses: addresses}).ready)
	admin, guest := nodes[0].asAdmin(), NewCaller(t, "http://"+addresses[1], "", "")
	token := newConversation(admin)
	adminHears := admin.Enter(token)
	guestHears := guest.Enter(token)
	adminHears.SkipTo(`{"event":{"type":"join","join":[{"sessionid":%q}]}}`, guestHears.SessionID)

	polled := make(chan Answer)
	go func() { polled <- guest.Do("GET /v1/chat/"+token+"?lookIntoFuture=1&lastKnownMessageId=1", "") }()
	guest.Expect(200, "GET /v4/room/"+token, "") // gives the poll a head start
	admin.Expect(201, "POST /v1/chat/"+token, `{"message":"across"}`)
	Like(t, (<-polled).Data(), `[{"message":"across"}]`)
	guestHears.SkipTo(`{"event":{"message":{"data":{"type":"chat"}}}}`)
	guest.Expect(200, "POST /v4/call/"+token, "")
	adminHears.SkipTo(`{"event":{"update":{"users":[{"sessionId":%q,"inCall":7}]}}}`, guestHears.SessionID)

	elsewhere := nodes[1].asAdmin().Connect()
	command(t, nodes[0].Dir, "", "user", "disable", "admin").expectExit(0)
	adminHears.SkipTo(`{"bye":{"reason":"logged_out"}}`)
	elsewhere.SkipTo(`{"bye":{"reason":"logged_out"}}`)
	command(t, nodes[0].Dir, "", "backup", "copy").expectExit(1, "pg_dump")
}

func TestBackendBelowAPathAndInFrontOfAnotherServer(t *testing.T) {
	t.Parallel()
	front := FreeAddress()
	url := "http://" + front + "/chat"
	signaling := "http://" + launch(t, "[http]\nlisten = 127.0.0.1:0\n[backend]\nbackends = own\n[own]\nsecret = a shared secret\nurls = "+url).address()
	launch(t, ownSettings("data", fmt.Sprintf("url = %s/\nsignaling = %s\nsecret = a shared secret\n[http]\nlisten = %s", url, signaling, front))).address()
	admin := NewCaller(t, url, "admin", firstPassword)
	Like(t, admin.Expect(200, "GET /v3/signaling/settings", ""), `{"server":%q}`, signaling)
	client := NewClient(t, new(Names), Must(OpenWebSocket(signaling, nil)))
	client.Hello("", admin.TalkHello("1.0"))
	client.SkipTo(`{"event":{"invite":{"roomid":%q}}}`, newConversation(admin))
	NewCaller(t, "http://"+front, "admin", firstPassword).Expect(200, "GET /v4/room", "") // as after a proxy that strips the path
}

func TestUnusableStorageIsNamed(t *testing.T) {
	t.Parallel()
	launch(t, ownSettings(File(t, "a file", ""), "")).expectExit(1, "server.conf:7:", "may write to")
	launch(t, ownSettings(filepath.Dir(File(t, "switchboard.db", strings.Repeat("no database ", 100))), "")).expectExit(1, "not a database")
	down := launch(t, ownSettings("data", "database = postgres://user:hidden-word@"+FreeAddress()+"/chat"))
	if down.expectExit(1, "server.conf:8:", "check that PostgreSQL runs"); len(down.Log.Lines("hidden-word")) > 0 {
		t.Errorf("the password is in the log:\n%s", down.Log)
	}
}
