package main

import (
	"bufio"
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	. "switchboard/internal/testkit"
)

var overload = flag.Bool("overload", false, "run TestOverload, which needs a gigabyte and must not run under the race detector")

const capKiB = 512 << 10

// siege is a server with the default limits.
type siege struct {
	*testing.T
	cloud   *Cloud
	address string
}

func TestOverload(t *testing.T) {
	if !*overload {
		t.Skip("it runs with -overload")
	}
	cloud := NewCloud(t, nil)
	server := launch(t, settingsFor(cloud))
	address := server.address()
	for _, step := range []struct {
		name string
		run  func(siege)
	}{
		{"frames", siege.frames}, {"rate", siege.rate}, {"sessions of a user", siege.sessions}, {"transient data", siege.transient},
		{"room requests", siege.roomRequests}, {"strangers", siege.strangers}, {"unfinished bodies", siege.unfinishedBodies},
		{"a room stops reading", siege.stalledRoom}, {"each stops reading its own", siege.stalledAlone},
		{"one sender floods all", siege.flood},
	} {
		t.Run(step.name, func(t *testing.T) {
			stop := witness(t, cloud, address)
			Must(0, os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", server.Process.Process.Pid), []byte("5"), 0)) // resets the peak
			defer func() {
				peak := server.memoryKiB("VmHWM")
				if t.Logf("peak %.0f MiB; the bystanders' longest delay %v", peak/1024, stop().Round(time.Millisecond)); peak > capKiB {
					t.Error("that is over the cap")
				}
			}()
			step.run(siege{t, cloud, address})
		})
	}
}

func (s siege) dial() *Client {
	return NewClient(s, new(Names), Must(OpenWebSocket("http://"+s.address, nil)))
}

func (s siege) frames() {
	var senders sync.WaitGroup
	for i := range 200 {
		c := loginAt(s, s.address, s.cloud, fmt.Sprint("large", i))
		c.Send(`{"type":"message","message":%s}`, strings.Repeat("[", 100_000))
		c.ExpectError("invalid_format")
		senders.Go(func() { _ = c.Write(bytes.Repeat([]byte("x"), 2<<20)) })
		defer c.ExpectError("too_large")
	}
	senders.Wait()
	poller := Must(OpenPolling(nil, "http://"+s.address))
	defer poller.Cut()
	if status, body := poller.Request(http.MethodPost, "/send?seq=1", strings.Repeat(" ", 300<<10)); status != http.StatusRequestEntityTooLarge {
		s.Error(status, body)
	}
	HasText(s, get(s.address, "/"+strings.Repeat("x", 100<<10)), "431")
}

func (s siege) rate() {
	c := loginAt(s, s.address, s.cloud, "hasty")
	for range 20_000 {
		c.Send(`{"type":"message","message":{"recipient":{"type":"room"},"data":{}}}`)
	}
	c.ExpectError("too_many_requests")
}

func (s siege) sessions() {
	for range 100 {
		loginAt(s, s.address, s.cloud, "many")
	}
	c := s.dial()
	c.Send(JSON(Object{"type": "hello", "hello": HelloV1(s.cloud, "many")}))
	c.ExpectError("too-many-sessions")
}

func (s siege) transient() {
	c := loginAt(s, s.address, s.cloud, "hoarder")
	c.Send(`{"type":"room","room":{"roomid":"hoard"}}`)
	for i := range 200 {
		c.Send(`{"type":"transient","transient":{"type":"set","key":"%d","value":%q}}`, i, strings.Repeat("x", 200<<10))
	}
	c.SkipTo(`{"error":{"code":"too_many_requests"}}`) // Its own allowance ends before the room is full.
}

// roomRequests sends what is too large, and what costs the most memory within the limit.
func (s siege) roomRequests() {
	const limit = 16<<20 - 100
	list := func(item string) string { return "[" + strings.Repeat(item+",", limit/(len(item)+1)-1) + item + "]" }
	for body, want := range map[string]int{
		strings.Repeat(" ", 17<<20):                                                                                 http.StatusRequestEntityTooLarge,
		`{"type":"incall","incall":{"users":` + list(`{}`) + `}}`:                                                   http.StatusBadRequest,
		`{"type":"invite","invite":{"userids":` + list(`1`) + `}}`:                                                  http.StatusBadRequest,
		`{"type":"switchto","switchto":{"roomid":"b","sessions":` + list(`1`) + `}}`:                                http.StatusBadRequest,
		`{"type":"incall","incall":{"users":` + list(`{"sessionId":"a","x":"`+strings.Repeat("x", 150)+`"}`) + `}}`: http.StatusOK,
	} {
		var posts sync.WaitGroup
		for range 12 {
			posts.Go(func() {
				request := s.cloud.RoomRequest("http://"+s.address+"/api/v1/room/r", body)
				request.Header.Set("Expect", "100-continue")
				response, err := (&http.Transport{ExpectContinueTimeout: Patience, DisableKeepAlives: true}).RoundTrip(request)
				if errors.Is(err, syscall.ECONNRESET) || errors.Is(err, syscall.EPIPE) {
					return // It was refused while it was still sending.
				} else if err != nil || (response.StatusCode != want && response.StatusCode != http.StatusServiceUnavailable) {
					s.Errorf("%.50s: %v, %v", body, response, err)
					return
				}
				response.Body.Close()
			})
		}
		posts.Wait()
	}
}

func (s siege) strangers() {
	var sockets []*WebSocket
	for i := range 5000 {
		sockets = append(sockets, Must(OpenWebSocket("http://"+s.address, http.Header{"X-Real-Ip": {fmt.Sprint("192.0.2.", i%200)}})))
		defer sockets[i].Cut()
	}
	NewClient(s, new(Names), sockets[0]).ExpectBye("too_many_connections")
	for _, socket := range sockets[1000:] {
		beginFrame(socket)
	}
	loginAt(s, s.address, s.cloud, "honest")
	endings := map[string]int{}
	for _, socket := range sockets[1000:] {
		_, _ = socket.Read() // the welcome
		frame, err := socket.Read()
		if websocket.IsCloseError(err, websocket.CloseTryAgainLater) {
			frame = []byte("crowded out")
		}
		endings[string(frame)]++
	}
	if len(endings) != 2 || endings["crowded out"] < 2500 || endings[`{"type":"bye","bye":{"reason":"hello_timeout"}}`] == 0 {
		s.Error(endings)
	}
}

func (s siege) unfinishedBodies() {
	var conns []net.Conn
	for i := range 1000 {
		conns = append(conns, beginSend(s.address, loginPolling(s, s.address, s.cloud, fmt.Sprint("poller", i)), 1<<20))
		defer conns[i].Close()
	}
	HasText(s, Must(bufio.NewReader(conns[0]).ReadString('\n')), "429")
}

// sleeper reads only when it is told to.
type sleeper struct {
	*WebSocket
	sessionID string
}

func newSleeper(address string, cloud *Cloud, user, room string) (sleeper, error) {
	socket, err := OpenWebSocket("http://"+address, nil)
	if err != nil {
		return sleeper{}, err
	}
	_ = socket.NetConn().(*net.TCPConn).SetReadBuffer(64 << 10) // or this machine would hold the backlog
	_ = socket.SetReadDeadline(time.Now().Add(3 * Patience))
	_, _ = socket.Read()
	_ = socket.WriteJSON(Object{"type": "hello", "hello": HelloV1(cloud, user)})
	_ = socket.WriteJSON(Object{"type": "room", "room": Object{"roomid": room}})
	var reply Object
	err = socket.ReadJSON(&reply)
	return sleeper{socket, Text(reply, "hello.sessionid")}, err
}

// wake reads until it has had that many messages, and reports whether it was told instead that it is too slow.
func (s sleeper) wake(t *testing.T, messages int) (ended bool) {
	s.SetPingHandler(func(string) error { return nil })
	for messages > 0 {
		_, frame, err := s.NextReader()
		if err != nil {
			t.Errorf("a sleeper ends without a reason: %v", err)
			return false
		}
		start, _ := io.ReadAll(io.LimitReader(frame, 100))
		if bytes.Contains(start, []byte("slow_consumer")) {
			return true
		} else if bytes.Contains(start, []byte(`"type":"message"`)) {
			messages--
		}
	}
	return false
}

func (s siege) sleepers(room func(i int) string) (sleepers []sleeper) {
	for i := range 1000 {
		sleepers = append(sleepers, Must(newSleeper(s.address, s.cloud, fmt.Sprint("sleeper", i), room(i))))
		s.Cleanup(sleepers[i].Cut)
	}
	return sleepers
}

// stall has the backend send so many messages to each room, in which nobody reads.
func (s siege) stall(rooms, messages, size int) {
	room := func(i int) string { return fmt.Sprint(rooms, "-", i%rooms) }
	sleepers, body := s.sleepers(room), `{"type":"message","message":{"data":{"text":"`+strings.Repeat("x", size)+`"}}}`
	for i := range rooms * messages {
		Must(http.DefaultClient.Do(s.cloud.RoomRequest("http://"+s.address+"/api/v1/room/"+room(i), body))).Body.Close()
	}
	ended := 0
	for _, one := range sleepers {
		if one.wake(s.T, messages) {
			ended++
		}
	}
	if s.Logf("%d were told that they are too slow, and the others have all their messages", ended); ended < 500 {
		s.Fail()
	}
}

func (s siege) stalledRoom() { s.stall(1, 4500, 4000) }

func (s siege) stalledAlone() { s.stall(1000, 4, 250<<10) }

// flood has one client send a gigabyte to those who do not read. None of them may be ended for it.
func (s siege) flood() {
	sleepers, text := s.sleepers(func(i int) string { return fmt.Sprint("cell", i) }), strings.Repeat("x", 250<<10)
	sender, friend := loginAt(s, s.address, s.cloud, "sender"), loginAt(s, s.address, s.cloud, "friend")
	const message = `{"id":"%d","type":"message","message":{"recipient":{"type":"session","sessionid":%q},"data":{"text":"%s"}}}`
	taken := make([]int, len(sleepers))
	for i := range 4 * len(sleepers) {
		Must(0, sender.Write(fmt.Appendf(nil, message, i%len(sleepers), sleepers[i%len(sleepers)].sessionID, text)))
		taken[i%len(sleepers)]++
	}
	for _, refusal := range sender.Drain() {
		taken[Must(strconv.Atoi(Text(refusal, "id")))]--
	}
	for i, one := range sleepers {
		if i%4 == 0 { // While the outboxes are full, another sender still has a small share of its own.
			friend.Send(message, i, one.sessionID, "hello")
			taken[i]++
		}
		if one.wake(s.T, taken[i]) {
			s.Fatal("a recipient was ended")
		}
	}
}
