package bench

import (
	"bytes"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/gorilla/websocket"

	"switchboard/signaling"
)

// Decoding every frame would cost the load more than it costs the server. So what the load
// sends holds these marks, each followed by numbers, and readers look only for them.
const (
	messageMark = "bench-message:" // the sender's seat, its count of messages, and the time
	memberMark  = "bench-member:"  // the seat
	callerMark  = "bench-caller:"
)

type client struct {
	load         *load
	index        int
	socket       *websocket.Conn
	sessionID    string
	descriptions chan string // It takes the server's SDPs, if the client has media.

	sending sync.Mutex
	sent    int64

	// Only the reading goroutine uses these.
	heard     map[int64]int64 // each sender's last message
	met       big.Int         // a bit for each seat
	listed    bool            // has had the whole call list
	onMessage func(*client)
}

func (c *client) seat() int { return c.index % c.load.roomSize }

func (c *client) room() string { return fmt.Sprint(c.load.name, c.index/c.load.roomSize) }

func (c *client) user() string { return fmt.Sprint(c.load.name, "-", c.index) }

// roomSessionID is as long as Talk's.
func (c *client) roomSessionID() string {
	id := fmt.Sprint(memberMark, c.seat(), ":", c.user())
	return id + strings.Repeat("x", 255-len(id))
}

func (c *client) logIn() (err error) {
	l := c.load
	c.socket, err = l.dial()
	if err != nil {
		return fmt.Errorf("client %d %w", c.index+1, err)
	}
	l.closeAtEnd(c.socket)
	c.write(fmt.Appendf(nil, `{"id":"hello","type":"hello","hello":{"version":"1.0","auth":{"url":%q,"params":{"userid":%q,"ticket":"none"}}}}`,
		l.backend.url+"ocs/v2.php/apps/spreed/api/v3/signaling/backend", c.user()))
	var reply signaling.ServerFrame
	for reply.Hello == nil {
		if err := c.socket.ReadJSON(&reply); err != nil {
			return fmt.Errorf("client %d gets no answer to its hello: %w", c.index+1, err)
		} else if reply.Error != nil {
			return fmt.Errorf("client %d is refused with %q; the server needs a backend with the URL %s and the secret in -secret", c.index+1, reply.Error.Code, l.backend.url)
		}
	}
	c.sessionID = reply.Hello.SessionID
	return nil
}

// write ignores errors, because the reader counts a lost connection, and the recipients count missing messages.
func (c *client) write(frame []byte) {
	c.sending.Lock()
	defer c.sending.Unlock()
	_ = c.socket.WriteMessage(websocket.TextMessage, frame)
}

// say sends a message that the given number of others must get. fields are JSON.
func (c *client) say(recipient, fields string, audience int) {
	c.load.expected.Add(int64(audience))
	c.sending.Lock()
	defer c.sending.Unlock()
	c.sent++
	_ = c.socket.WriteMessage(websocket.TextMessage, fmt.Appendf(nil, `{"type":"message","message":{"recipient":%s,"data":{"at":"%s%d:%d:%d:",%s}}}`,
		recipient, messageMark, c.seat(), c.sent, time.Since(c.load.started), fields))
}

func (c *client) read() {
	l := c.load
	for {
		_, message, err := c.socket.NextReader()
		if err != nil {
			l.drops.Add(1)
			return
		}
		frame, _ := l.buffers.Get().(*bytes.Buffer)
		frame.Reset()
		if _, err := frame.ReadFrom(message); err == nil {
			c.count(frame.Bytes())
		}
		l.buffers.Put(frame)
	}
}

// count ignores repeats, so that a repeat cannot make up for a loss.
func (c *client) count(frame []byte) {
	l, start := c.load, frame[:min(len(frame), 8<<10)]
	switch _, numbers, isMessage := bytes.Cut(start, []byte(messageMark)); {
	case c.descriptions != nil && c.takeDescription(frame):
	case isMessage:
		c.countMessage(numbers)
	case bytes.Contains(start, []byte(callerMark)):
		if !c.listed && bytes.Count(frame, []byte(callerMark)) == l.roomSize {
			c.listed = true
			l.fullLists.Add(1)
		}
	case bytes.Contains(start, []byte(memberMark)):
		c.countMembers(frame)
	case bytes.Contains(start, []byte(`"error"`)):
		l.refusals.Add(1)
	}
}

// countMessage counts a message that comes out of order as lost.
func (c *client) countMessage(numbers []byte) {
	var seat, number, sentAt int64
	readNumbers(numbers, &seat, &number, &sentAt)
	if number <= c.heard[seat] {
		return
	}
	c.heard[seat] = number
	c.load.delays.add(time.Since(c.load.started) - time.Duration(sentAt))
	if c.onMessage != nil {
		c.onMessage(c)
	}
	c.load.delivered.Add(1)
}

func (c *client) countMembers(frame []byte) {
	var seat, met int64
	for found := false; ; {
		_, frame, found = bytes.Cut(frame, []byte(memberMark))
		if !found {
			break
		}
		readNumbers(frame, &seat)
		if seat >= 0 && seat < int64(c.load.roomSize) && c.met.Bit(int(seat)) == 0 {
			c.met.SetBit(&c.met, int(seat), 1)
			met++
		}
	}
	c.load.introduced.Add(met)
}

func readNumbers(text []byte, into ...*int64) {
	for _, number := range into {
		var digits []byte
		digits, text, _ = bytes.Cut(text, []byte(":"))
		*number, _ = strconv.ParseInt(string(digits), 10, 64)
	}
}
