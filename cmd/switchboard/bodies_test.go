package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	. "switchboard/internal/testkit"
)

// beginFrame sends most of a frame of 64 KiB.
func beginFrame(socket *WebSocket) {
	header := []byte{0x81, 0x80 | 126, 0xff, 0xff, 0, 0, 0, 0}
	Must(socket.NetConn().Write(append(header, make([]byte, 0xfff0)...)))
}

func loginPolling(t testing.TB, address string, cloud *Cloud, user string) (token string) {
	link := Must(OpenPolling(nil, "http://"+address))
	defer link.Cut()
	if err := link.Write([]byte(JSON(Object{"type": "hello", "hello": HelloV1(cloud, user)}))); err != nil {
		t.Fatal(err)
	}
	return link.Token
}

// beginSend sends all of a body but its last byte.
func beginSend(address, token string, size int) net.Conn {
	conn := Must(net.Dial("tcp", address))
	fmt.Fprintf(conn, "POST /spreed/comet/send?seq=2 HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s", token, size, strings.Repeat(" ", size-1))
	return conn
}

func TestUnfinishedMessagesMakeRoom(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	server := launch(t, settingsFor(cloud)+"[limits]\nincoming = 100KiB")
	address, large := server.address(), strings.Repeat("x", 200<<10)
	alice, bob, slow := loginAt(t, address, cloud, "alice"), loginAt(t, address, cloud, "bob"), loginAt(t, address, cloud, "slow")
	tell(alice, bob, large) // alone, it may be larger than the limit
	beginFrame(slow.Link.(*WebSocket))
	Eventually(t, "the cut", func() bool {
		tell(alice, bob, large[:50<<10])
		return server.Log.Lines("limit=incoming") != nil
	})
	if err := slow.ExpectEnd(); !websocket.IsCloseError(err, websocket.CloseTryAgainLater) {
		t.Fatal(err)
	}
	tell(resumeAt(t, address, slow), bob, "back")

	answers := make(chan string, 2)
	for _, user := range []string{"carol", "dave"} {
		conn := beginSend(address, loginPolling(t, address, cloud, user), 60<<10)
		defer conn.Close()
		go func() {
			line, _ := bufio.NewReader(conn).ReadString('\n')
			answers <- line
		}()
	}
	HasText(t, <-answers, "429")
}

func TestLongListsAreRefused(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	url := "http://" + launch(t, settingsFor(cloud)).address() + "/api/v1/room/r"
	for _, form := range []string{`{"type":"invite","invite":{"userids":[%s"a,b"]}}`, `{"type":"switchto","switchto":{"roomid":"b","sessions":[%s1]}}`} {
		for others, want := range map[int]int{99_999: http.StatusOK, 100_000: http.StatusBadRequest} {
			response := Must(http.DefaultClient.Do(cloud.RoomRequest(url, fmt.Sprintf(form, strings.Repeat("1,", others)))))
			if text, _ := io.ReadAll(response.Body); response.StatusCode != want || (want != http.StatusOK && !strings.Contains(string(text), "at most 100000 items")) {
				t.Errorf("%d and one: %s %s", others, response.Status, text)
			}
		}
	}
}
