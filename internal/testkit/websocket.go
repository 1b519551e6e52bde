package testkit

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"
)

// WebSocket is a Link.
type WebSocket struct {
	*websocket.Conn
	ended chan struct{}
}

// DialWebSocket connects to the server with the given http URL.
func DialWebSocket(t testing.TB, serverURL string, header http.Header) *WebSocket {
	t.Helper()
	conn, _, err := websocket.DefaultDialer.Dial(strings.Replace(serverURL, "http", "ws", 1)+"/spreed", header) //nolint:bodyclose // gorilla says it need not be closed
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return NewWebSocket(conn)
}

// NewWebSocket wraps an open connection.
func NewWebSocket(conn *websocket.Conn) *WebSocket { return &WebSocket{conn, make(chan struct{})} }

func (w *WebSocket) Read() ([]byte, error) {
	_, frame, err := w.ReadMessage()
	if err != nil {
		close(w.ended)
		w.Cut()
	}
	return frame, err
}

func (w *WebSocket) Write(frame []byte) error { return w.WriteMessage(websocket.TextMessage, frame) }

// Close implements Link. Somebody must be reading.
func (w *WebSocket) Close() {
	_ = w.WriteControl(websocket.CloseMessage, websocket.FormatCloseMessage(websocket.CloseNormalClosure, ""), time.Time{})
	select {
	case <-w.ended:
	case <-time.After(Patience):
	}
}

// Cut implements Link.
func (w *WebSocket) Cut() { _ = w.Conn.Close() }
