package headerlimit_test

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"switchboard/internal/headerlimit"
	"switchboard/internal/portshare"
	. "switchboard/internal/testkit"
)

// serve returns the address of a server that reports what it has seen of each request.
func serve(t *testing.T, secure bool) string {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	if secure {
		certificate, key := Certificate()
		listener = portshare.Listen(listener, portshare.Config{
			TLS: &tls.Config{Certificates: []tls.Certificate{Must(tls.X509KeyPair([]byte(certificate), []byte(key)))}}, Timeout: Patience, Log: NewLog(t).Logger(),
		})
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, len(r.Header), Must(io.Copy(io.Discard, r.Body)), r.TLS != nil && r.TLS.HandshakeComplete)
	})}
	go headerlimit.Serve(server, listener) //nolint:errcheck // It ends with the test.
	t.Cleanup(func() { server.Close() })
	return listener.Addr().String()
}

// dial returns a function that sends a request's text on one connection, and returns the answer.
func dial(t *testing.T, address string, secure bool) func(request string) string {
	conn := Must(net.Dial("tcp", address))
	t.Cleanup(func() { conn.Close() })
	if secure {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	_ = conn.SetDeadline(time.Now().Add(Patience))
	reader := bufio.NewReader(conn)
	return func(request string) string {
		Must(io.WriteString(conn, request))
		response := Must(http.ReadResponse(reader, nil))
		return fmt.Sprint(response.StatusCode, " ", string(Must(io.ReadAll(response.Body))))
	}
}

func unfinished(lines, valueBytes int) string {
	var request strings.Builder
	request.WriteString("POST / HTTP/1.1\r\nHost: a\r\n")
	for i := range lines {
		fmt.Fprintf(&request, "%x:%s\r\n", i, strings.Repeat("v", valueBytes))
	}
	return request.String()
}

func TestHeaderWithTooManyLinesIsRefusedAtOnce(t *testing.T) {
	for _, secure := range []bool{false, true} {
		address, body := serve(t, secure), strings.Repeat("\n", 20_000)
		for name, excess := range map[string]string{
			"unfinished":                     unfinished(8000, 0),
			"unfinished, after a blank line": "\r\n" + unfinished(200, 0),
			"finished":                       unfinished(101, 0) + "\r\n",
		} {
			send := dial(t, address, secure)
			for _, valueBytes := range []int{0, 300} { // The count starts anew, and leaves the body out.
				if got, want := send(unfinished(99, valueBytes)+"Content-Length: 20000\r\n\r\n"+body), fmt.Sprint("200 100 20000 ", secure); got != want {
					t.Errorf("got %q, want %q", got, want)
				}
			}
			if got := send(excess); !strings.HasPrefix(got, "431 The request has too many header lines") {
				t.Errorf("%s: %q", name, got)
			}
		}
	}
}

func TestPlainRequestToATLSPortNamesTheCause(t *testing.T) {
	HasText(t, dial(t, serve(t, true), false)(unfinished(0, 0)+"\r\n"), "400", "HTTPS server")
}
