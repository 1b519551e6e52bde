package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/websocket"

	. "switchboard/internal/testkit"
)

// slowClient leaves a connection to the HTTPS port in one phase.
type slowClient func(conn net.Conn) error

func sending(text string) slowClient {
	return func(conn net.Conn) error {
		_, err := io.WriteString(conn, text)
		return err
	}
}

func overTLS(then slowClient) slowClient {
	return func(conn net.Conn) error {
		secure := tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
		return errors.Join(secure.Handshake(), then(secure))
	}
}

func slowClients() map[string]slowClient {
	record := "\x16\x03\x01\x40\x00"
	return map[string]slowClient{
		"silent":          sending(""),
		"large handshake": sending(record + "\x01\x00\xff\x00" + strings.Repeat("a", 16380) + strings.Repeat(record+strings.Repeat("a", 16384), 2) + record),
		"no request":      overTLS(sending("")),
		"large header":    overTLS(sending("GET /healthz HTTP/1.1\r\nHost: a\r\nX: " + strings.Repeat("a", 60_000))),
		"slow body":       overTLS(sending("POST /api/v1/room/a HTTP/1.1\r\nHost: a\r\nX: " + strings.Repeat("a", 15_000) + "\r\nContent-Length: 5000\r\n\r\na")),
		"kept alive":      overTLS(sending("GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n")),
		"not reading":     overTLS(sending(strings.Repeat("GET /spreed/client.js HTTP/1.1\r\nHost: a\r\n\r\n", 60))),
		"no hello": overTLS(sending("GET /spreed HTTP/1.1\r\nHost: a\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n" +
			"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n")),
		"no allocation": overTLS(sending("\x00\x03\x00\x08")),
	}
}

// fortress is a server with HTTPS and TURN, and no proxy in front.
type fortress struct {
	*process
	cloud         *Cloud
	plain, secure string
}

func newFortress(t testing.TB, more string) fortress {
	f := fortress{cloud: NewCloud(t, nil)}
	f.process = launch(t, settingsFor(f.cloud)+withOwnCertificate(t, "127.0.0.1:0")+"trustedproxies = 127.0.0.1\n"+
		"[mcu]\ntype = builtin\nlisten = 127.0.0.1:0\n[turn]\ntype = builtin\nlisten = off\nsecret = "+turnSecret+"\n"+more)
	f.plain, f.secure = f.address("tls=false"), f.address("tls=true")
	return f
}

func dialerFrom(address string) *net.Dialer {
	return &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(address)}, Timeout: Patience}
}

func (f fortress) hold(from string, client slowClient) net.Conn {
	conn := Must(dialerFrom(from).Dial("tcp", f.secure))
	f.t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(Patience))
	_ = client(conn) // A limit may have ended it.
	return conn
}

func (f fortress) login(from string) (*Client, error) {
	dialer := websocket.Dialer{NetDialContext: dialerFrom(from).DialContext, TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}
	conn, _, err := dialer.Dial("wss://"+f.secure+"/spreed", nil)
	if err != nil {
		return nil, err
	}
	c := NewClient(f.t, new(Names), NewWebSocket(conn))
	c.Hello("", HelloV1(f.cloud, "alice"))
	return c, nil
}

func (f fortress) connections(name string) float64 {
	return figure(Get(getJSON(f.t, f.plain, "/api/v1/status"), "connections"), name)
}

func expectClosed(t testing.TB, what string, conn net.Conn) {
	t.Helper()
	_ = conn.SetDeadline(time.Now().Add(Patience))
	if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Error(what, "is still open")
	}
}

func TestEverySlowPhaseEnds(t *testing.T) {
	t.Parallel()
	f, held := newFortress(t, "[https]\nreadtimeout = 2\nwritetimeout = 2\n[limits]\nhellotimeout = 1"), map[string]net.Conn{}
	for name, client := range slowClients() {
		if name != "kept alive" && name != "not reading" { // Those may stay for two minutes.
			held[name] = f.hold("127.0.0.2", client)
		}
	}
	for name, conn := range held {
		expectClosed(t, name, conn)
	}
	Eventually(t, "only the status request's connection", func() bool { return f.connections("open") == 1 })
}

func TestIdleConnectionsMakeRoomAndSessionsStay(t *testing.T) {
	t.Parallel()
	for name, client := range slowClients() {
		if name == "no hello" { // The hub has a limit for those.
			continue
		}
		t.Run(name, func(t *testing.T) {
			f := newFortress(t, "[https]\nreadtimeout = 100\nwritetimeout = 100\n[limits]\nidlememory = 1MiB")
			session := Must(f.login("127.0.0.3"))
			for i := range 40 {
				f.hold(fmt.Sprint("127.0.1.", i+1), client)
			}
			Eventually(t, "room", func() bool { return f.connections("open") <= 18 })
			f.Log.Await("idle and slow connections", "idlememory")
			Must(f.login("127.0.0.4")).Sync()
			session.Sync()
		})
	}
}

func TestAddressAndServerHaveALimitOnConnections(t *testing.T) {
	t.Parallel()
	f := newFortress(t, "[limits]\nconnections = 12\nconnectionsperaddress = 3")
	idle := f.hold("127.0.0.2", slowClients()["no request"])
	sessions := []*Client{Must(f.login("127.0.0.2")), Must(f.login("127.0.0.2")), Must(f.login("127.0.0.2"))}
	expectClosed(t, "the idle one", idle)
	if _, err := f.login("127.0.0.2"); err == nil {
		t.Fatal("a fourth has come in")
	}
	f.Log.Await("an address has all", "127.0.0.2", "connectionsperaddress", "trustedproxies")
	for range 9 {
		sessions = append(sessions, Must(f.login("127.0.0.1"))) // It is a proxy.
	}
	if _, err := f.login("127.0.0.3"); err == nil {
		t.Fatal("a thirteenth has come in")
	}
	f.Log.Await("the server has all", "[limits] connections")
	sessions[0].Send(`{"type":"bye"}`)
	Eventually(t, "room", func() bool {
		_, err := f.login("127.0.0.2")
		return err == nil
	})
	sessions[1].Sync()
}

func TestCertificateFilesBringNoHSTS(t *testing.T) {
	t.Parallel()
	f := newFortress(t, "[http]\nredirect = true\n[https]\nlisten = "+FreeAddress())
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}, DisableKeepAlives: true}
	response := Must((&http.Client{Transport: transport}).Get("http://" + f.plain + "/api/v1/welcome"))
	defer response.Body.Close()
	if response.Request.URL.String() != "https://"+f.secure+"/api/v1/welcome" || response.Header.Get("Strict-Transport-Security") != "" {
		t.Error(response.Request.URL, response.Header)
	}
}
