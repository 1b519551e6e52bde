package hub_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"sync"
	"testing"
	"time"

	"switchboard/hub"
	. "switchboard/internal/testkit"
)

// poller makes long-polling requests by hand. It is bob, and has read frames 1 and 2.
type poller struct {
	*Polling
	w     *world
	alice *Client
	hello Object
}

func newPoller(t *testing.T, options ...option) *poller {
	t.Parallel()
	w := newWorld(t, plainSetup, options...)
	w.linkClock.Freeze()
	p := &poller{Polling: Must(OpenPolling(nil, w.url())), w: w, alice: w.login("alice")}
	t.Cleanup(p.Cut)
	p.send(1, http.StatusNoContent, JSON(Object{"type": "hello", "hello": HelloV1(w.cloud, "bob")}))
	reply := p.expect("GET", "/poll?ack=0", "", http.StatusOK, `{"seq":2,"frames":[{"type":"welcome"},{"type":"hello"}]}`)
	p.hello = Get(List(reply, "frames")[1], "hello").(Object)
	w.names.Add("bob", Text(p.hello, "sessionid"))
	return p
}

func (p *poller) expect(method, path, body string, status int, pattern string) (reply Object) {
	p.w.Helper()
	got, text := p.Request(method, path, p.w.names.Expand(body))
	if text != "" {
		reply = Parse(text).(Object)
	}
	if got != status || !Contains(reply, pattern) {
		p.w.Fatalf("%s %s: status %d, %.500s\nwant %d, %s", method, path, got, text, status, pattern)
	}
	return reply
}

func (p *poller) send(seq, status int, frames ...string) Object {
	p.w.Helper()
	return p.expect("POST", fmt.Sprint("/send?seq=", seq), "["+strings.Join(frames, ",")+"]", status, `{}`)
}

// park starts a poll and returns, once the server holds it, a function that waits for its reply.
func (p *poller) park(path string) (reply func() string) {
	timers, done := p.w.linkClock.Started(), make(chan string, 1)
	go func() {
		_, body := p.Request("GET", path, "")
		done <- body
	}()
	Eventually(p.w, "the poll being parked", func() bool { return p.w.linkClock.Started() > timers })
	return func() string { return <-done }
}

func (p *poller) resume() *Client { return p.w.resume(&Client{ResumeID: Text(p.hello, "resumeid")}) }

func refusal(code string) string {
	return `{"type":"error","error":{"code":"` + code + `","message":"*"}}`
}

func TestPollRepeatsUntilAcknowledged(t *testing.T) {
	p := newPoller(t)
	sayNumbers(p.alice, toSession("bob"), 1, 2)
	for range 2 {
		p.expect("GET", "/poll?ack=2", "", 200, `{"seq":4,"frames":[`+heard(1)+`,`+heard(2)+`]}`)
	}
	p.expect("GET", "/poll?ack=3", "", 200, `{"seq":4,"frames":[`+heard(2)+`]}`)
	p.expect("GET", "/poll?ack=2", "", 409, refusal("invalid_ack"))
	p.expect("GET", "/poll?ack=5", "", 409, refusal("invalid_ack"))
	for _, query := range []string{"", "ack=-1", "ack=x", "ack=4&wait=soon", "ack=4&wait=NaN", "ack=4&wait=-1"} {
		p.expect("GET", "/poll?"+query, "", 400, refusal("invalid_format"))
	}
	Equal(t, p.expect("GET", "/poll?ack=4&wait=0", "", 200, `{}`), `{"seq":4,"frames":[]}`)
}

func TestParkedPoll(t *testing.T) {
	p := newPoller(t)
	const empty = `{"seq":2,"frames":[]}`
	for path, wait := range map[string]time.Duration{"/poll?ack=2&wait=3": 3 * time.Second, "/poll?ack=2&wait=1e9": 25 * time.Second} {
		reply := p.park(path)
		p.w.linkClock.Advance(wait)
		Equal(t, reply(), empty)
	}
	older := p.park("/poll?ack=2")
	newer := p.park("/poll?ack=2")
	Equal(t, older(), empty)
	p.expect("GET", "/poll?ack=1", "", 409, `{}`) // a stale request ends nothing
	p.alice.Send(message(toSession("bob"), 1))
	if reply := newer(); !Contains(Parse(reply), `{"seq":3,"frames":[`+heard(1)+`]}`) {
		t.Error(reply)
	}
}

func TestSendSkipsRepeatsAndRefusesGaps(t *testing.T) {
	p := newPoller(t)
	number := func(n int) string { return message(toSession("alice"), n) }
	var copies sync.WaitGroup
	for range 5 {
		copies.Go(func() { p.send(2, 204, number(1), number(2)) })
	}
	copies.Wait()
	p.send(3, 204, number(2), number(3))
	p.send(5, 204)
	if reply := p.send(6, 409, number(9)); !Contains(reply, `{"expected":5,"error":{"code":"sequence_gap"}}`) {
		t.Error(reply)
	}
	for _, body := range []string{``, `{}`, `[` + number(9), `[` + number(9) + `,]`, `[` + number(9) + `][]`, strings.Repeat("[", 100_000)} {
		p.expect("POST", "/send?seq=5", body, 400, refusal("invalid_format"))
	}
	p.expect("POST", "/send?seq=0", `[]`, 400, refusal("invalid_format"))
	p.send(5, 413, number(9), message(toRoom, strings.Repeat("x", 256<<10)))
	p.expect("POST", "/send?seq=5", strings.Repeat(" ", 1<<20)+"[]", 413, refusal("too_large"))
	p.send(5, 204, "\"\xff\"", number(4))
	p.expect("GET", "/poll?ack=2", "", 200, `{"frames":[`+refusal("invalid_format")+`]}`)
	expectNumbers(t, p.alice, 1, 4)
	p.alice.ExpectNothing()
}

func TestUnfinishedSendsAreBounded(t *testing.T) {
	p := newPoller(t)
	ctx, cancel := context.WithCancel(t.Context())
	var sends sync.WaitGroup
	defer sends.Wait()
	defer cancel()
	for range 2 {
		body, stalled := io.Pipe()
		context.AfterFunc(ctx, func() { stalled.Close() })
		request := Must(http.NewRequestWithContext(ctx, http.MethodPost, p.w.url()+"/spreed/comet/send?seq=2", body))
		request.Header.Set("Authorization", "Bearer "+p.Token)
		sends.Go(func() { _, _ = p.w.http.Do(request) })
	}
	Eventually(t, "a refusal", func() bool {
		status, _ := p.Request("POST", "/send?seq=2", "[]")
		return status == http.StatusTooManyRequests
	})
}

func TestLastFramesComeWithClosed(t *testing.T) {
	p := newPoller(t)
	for range 2 {
		p.send(2, 204, `{"id":"b","type":"bye"}`)
		Equal(t, p.expect("GET", "/poll?ack=2", "", 200, `{}`), `{"seq":3,"frames":[{"id":"b","type":"bye","bye":{}}],"closed":true}`)
	}
	p.send(3, 404, message(toSession("alice"), "too late"))
	for range 4 { // asking again does not keep an ended connection for ever
		p.w.linkClock.Advance(8 * time.Second)
		p.Request("GET", "/poll?ack=2", "")
	}
	p.expect("GET", "/poll?ack=2", "", 404, refusal("no_such_connection"))
}

func TestHowAPollingConnectionEndedDecidesWhatIsRepeated(t *testing.T) {
	for name, c := range map[string]struct {
		wait    time.Duration
		deleted bool
		first   int
	}{
		"deleted":                         {0, true, 3},
		"deleted with an ack long unsent": {2 * time.Second, true, 2},
		"not polled for 15 s":             {15 * time.Second, false, 2},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPoller(t)
			for ack := 2; ack <= 3; ack++ {
				sayNumbers(p.alice, toSession("bob"), ack-1, ack-1)
				p.expect("GET", fmt.Sprint("/poll?ack=", ack), "", 200, `{"frames":[`+heard(ack-1)+`]}`)
			}
			if p.w.linkClock.Advance(c.wait); c.deleted {
				p.expect("DELETE", "", "", 204, `{}`)
			}
			p.expect("GET", "/poll?ack=3", "", 404, refusal("no_such_connection"))
			sayNumbers(p.alice, toSession("bob"), 3, 3)
			expectNumbers(t, p.resume(), c.first, 3)
		})
	}
}

func TestForgedTokenAndOtherOrigins(t *testing.T) {
	p := newPoller(t)
	for _, p.Token = range []string{"", "forged", p.Token + "x"} {
		p.expect("GET", "/poll?ack=0", "", 404, refusal("no_such_connection"))
		p.expect("POST", "/send?seq=1", "[]", 404, refusal("no_such_connection"))
		p.expect("DELETE", "", "", 404, refusal("no_such_connection"))
	}
	Equal(t, p.expect("POST", "", "", 201, `{}`), `{"token":"*","wait":25}`)
	for _, method := range []string{"OPTIONS", "GET"} {
		_, _, header := p.w.do(Must(http.NewRequest(method, p.w.url()+"/spreed/comet/poll", nil)))
		if header.Get("Access-Control-Allow-Origin") != "*" || header.Get("Cache-Control") != "no-store" ||
			(method == "OPTIONS" && !strings.Contains(header.Get("Access-Control-Allow-Headers"), "Authorization")) {
			t.Errorf("%s: %v", method, header)
		}
	}
}

func TestThousandsOfSilentConnectionsAreForgotten(t *testing.T) {
	p := newPoller(t, limits(hub.Limits{PendingConnections: 200, HelloTimeout: time.Hour}))
	own, tokens := p.Token, make([]string, 4400)
	for i := range tokens {
		tokens[i] = Text(p.expect("POST", "", "", 201, `{}`), "token")
	}
	p.Token = tokens[0]
	Eventually(t, "the oldest being forgotten", func() bool {
		status, _ := p.Request("GET", "/poll?ack=0", "")
		return status == http.StatusNotFound
	})
	p.Token = tokens[4200]
	p.expect("GET", "/poll?ack=0", "", 200, `{"frames":[{"type":"welcome"},{"bye":{"reason":"too_many_connections"}}],"closed":true}`)

	p.Token = own
	p.w.login("carol").Send(message(toSession("bob"), "unharmed"))
	p.expect("GET", "/poll?ack=2", "", 200, `{"frames":[`+heard("unharmed")+`]}`)
}

func TestPollsReuseTheirHTTPConnection(t *testing.T) {
	p := newPoller(t)
	for name, start := range map[string]func(*httptest.Server){
		"HTTP": (*httptest.Server).Start, "HTTPS": (*httptest.Server).StartTLS,
		"HTTP/2": func(s *httptest.Server) { s.EnableHTTP2 = true; s.StartTLS() },
	} {
		front := httptest.NewUnstartedServer(p.w.nodes[0].Config.Handler)
		start(front)
		dials := 0
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{ConnectStart: func(_, _ string) { dials++ }})
		for range 3 {
			request := Must(http.NewRequestWithContext(ctx, http.MethodGet, front.URL+"/spreed/comet/poll?ack=2&wait=0", nil))
			request.Header.Set("Authorization", "Bearer "+p.Token)
			response := Must(front.Client().Do(request))
			Equal(t, string(Must(io.ReadAll(response.Body))), `{"seq":2,"frames":[]}`)
			if response.Body.Close(); response.Header.Get("Cache-Control") != "no-store" || dials != 1 {
				t.Errorf("%s: %d connections, headers %v", name, dials, response.Header)
			}
		}
		front.Close()
	}
}

func TestAbandonedPollStartsTheDropTimer(t *testing.T) {
	p := newPoller(t)
	reply := p.park("/poll?ack=2")
	timers := p.w.linkClock.Started()
	p.Cut()
	reply()
	Eventually(t, "the server noticing", func() bool { return p.w.linkClock.Started() > timers })
	p.w.linkClock.Advance(15 * time.Second)
	p.w.log.Await("session detached", "healthy=false")
}

func TestEndedConnectionsCannotHoardTheirBacklog(t *testing.T) {
	p := newPoller(t, limits(hub.Limits{AllOutboxesBytes: 1 << 20}))
	for range 3 {
		p.alice.Send(message(toSession("bob"), strings.Repeat("x", 100_000)))
	}
	p.alice.Sync()
	p.send(2, 204, `{"type":"bye"}`)
	p.expect("GET", "/poll?ack=2", "", 200, `{"frames":[{"bye":{"reason":"slow_consumer"}}],"closed":true}`)
}
