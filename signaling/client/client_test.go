package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	. "switchboard/internal/testkit"
	"switchboard/signaling"
	"switchboard/signaling/client"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fixture struct {
	*testing.T
	demo
	ctx context.Context
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 3*Patience)
	f := &fixture{t, startDemo(), ctx}
	t.Cleanup(f.stop)
	t.Cleanup(cancel)
	return f
}

func onBothTransports(t *testing.T, test func(*fixture, client.Options)) {
	t.Parallel()
	for name, transport := range map[string]client.Transport{"websocket": client.WebSocket, "polling": client.LongPolling} {
		t.Run(name, func(t *testing.T) {
			test(newFixture(t), client.Options{Transport: transport, MinBackoff: time.Millisecond, MaxBackoff: 20 * time.Millisecond})
		})
	}
}

func (f *fixture) hello(name string) signaling.Hello {
	return signaling.Hello{Auth: &signaling.Auth{URL: f.backendURL, Params: signaling.Raw(`{"name":"` + name + `"}`)}}
}

func (f *fixture) dial(name, serverURL string, options client.Options) *client.Client {
	f.Helper()
	c, err := client.Dial(f.ctx, serverURL, f.hello(name), options)
	if err != nil {
		f.Fatal(err)
	}
	f.Cleanup(func() { _ = c.Close(f.Context()) }) // that context has ended by then
	return c
}

func (f *fixture) expect(c *client.Client, kind client.EventKind) *signaling.ServerFrame {
	f.Helper()
	event, err := c.Next(f.ctx)
	if err != nil || event.Kind != kind {
		f.Fatalf("event %d %s, %v; want kind %d", event.Kind, event.Raw, err, kind)
	}
	return event.Frame
}

func (f *fixture) tell(from *client.Client, sessionID string, text any) {
	f.Helper()
	if err := from.SendMessage(signaling.Address{Type: signaling.ToSession, SessionID: sessionID}, Object{"text": text}); err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) expectText(c *client.Client, text any) {
	f.Helper()
	Equal(f, string(f.expect(c, client.Received).Message.Data), JSON(Object{"text": text}))
}

func (f *fixture) lossOf(c *client.Client) error {
	f.Helper()
	for {
		if _, err := c.Next(f.ctx); errors.Is(err, client.ErrSessionLost) {
			return err
		} else if err != nil {
			f.Fatal(err)
		}
	}
}

func TestInterruptionIsReportedAndBridged(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		relay := NewRelay(f, f.serverURL)
		alice, bob := f.dial("alice", relay.URL+"/", options), f.dial("bob", f.serverURL, client.Options{})
		relay.Block(true)
		f.expect(alice, client.Interrupted)
		f.tell(alice, bob.SessionID(), "out")
		f.tell(bob, alice.SessionID(), "in")
		relay.Block(false)
		f.expect(alice, client.Resumed)
		f.expectText(alice, "in")
		f.expectText(bob, "out")
	})
}

func TestCloseSendsWhatIsQueued(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		alice, bob := f.dial("alice", f.serverURL, options), f.dial("bob", f.serverURL, options)
		for i := range 200 {
			f.tell(alice, bob.SessionID(), i)
		}
		if err := alice.Close(f.ctx); err != nil {
			f.Fatal(err)
		}
		for i := range 200 {
			f.expectText(bob, i)
		}
		if _, err := alice.Next(f.ctx); !errors.Is(err, client.ErrClosed) || !errors.Is(alice.Leave(), client.ErrClosed) {
			f.Errorf("after Close: %v", err)
		}
	})
}

func TestLossIsReportedWithItsCause(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		relay := NewRelay(f, f.serverURL)
		replaced, absent := f.dial("alice", f.serverURL, options), f.dial("alice", relay.URL, options)
		Must(replaced.Join(f.ctx, "lobby", "same"))
		Must(absent.Join(f.ctx, "lobby", "same"))
		if bye, ok := errors.AsType[*client.Bye](f.lossOf(replaced)); !ok || bye.Reason != signaling.ByeRoomSessionReconnected {
			f.Errorf("cause %v", bye)
		}

		options.GiveUpAfter = time.Millisecond
		impatient := f.dial("alice", relay.URL, options)
		relay.Block(true)
		_ = f.lossOf(impatient)
		Must(f.dial("alice", f.serverURL, options).Join(f.ctx, "lobby", "same"))
		f.tell(absent, replaced.SessionID(), "never sent")
		relay.Block(false)
		if refusal, ok := errors.AsType[*signaling.Error](f.lossOf(absent)); !ok || refusal.Code != signaling.CodeNoSuchSession {
			f.Errorf("cause %v", refusal)
		}
		if _, err := absent.Join(f.ctx, "lobby", ""); !errors.Is(err, client.ErrSessionLost) {
			f.Errorf("a request after the loss: %v", err)
		}
		if err := absent.Close(f.ctx); !errors.Is(err, client.ErrSessionLost) {
			f.Errorf("Close hid the loss: %v", err)
		}
	})
}

func TestOversizedFrameCostsOnlyItself(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		alice, bob := f.dial("alice", f.serverURL, options), f.dial("bob", f.serverURL, options)
		for _, text := range []string{"before", strings.Repeat("x", 300_000), "after"} {
			f.tell(alice, bob.SessionID(), text)
		}
		f.expectText(bob, "before")
		f.expectText(bob, "after")
		if frame := f.expect(alice, client.Received); frame.Error == nil || frame.Error.Code != signaling.CodeTooLarge {
			f.Errorf("frame %+v", frame)
		}
		if _, err := alice.Join(f.ctx, strings.Repeat("x", 300_000), ""); !strings.Contains(fmt.Sprint(err), signaling.CodeTooLarge) {
			f.Errorf("an oversized request: %v", err)
		}
	})
}

func TestQueueIsBoundedButEmptiesAsTheServerConfirms(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		options.QueueLimit = 1 << 20
		relay := NewRelay(f, f.serverURL)
		alice, bob := f.dial("alice", relay.URL, options), f.dial("bob", f.serverURL, options)
		large := strings.Repeat("x", 100_000)
		for range 30 {
			f.tell(alice, bob.SessionID(), large)
			f.expectText(bob, large)
			Must(alice.Request(f.ctx, signaling.ClientFrame{Type: signaling.TypePing}))
		}
		relay.Block(true)
		var err error
		for range 11 {
			err = alice.SendMessage(signaling.Address{Type: signaling.ToRoom}, Object{"text": large})
		}
		if !errors.Is(err, client.ErrQueueFull) {
			f.Errorf("the eleventh frame: %v", err)
		}
	})
}

func TestFallsBackWhenWebSocketsVanishWithoutAnAnswer(t *testing.T) {
	f := newFixture(t)
	path := newChaos(f, 0)
	path.swallowUpgrades.Store(true)
	if c := f.dial("alice", path.URL, client.Options{Timeout: time.Second}); c.Transport() != client.LongPolling {
		t.Errorf("transport %d", c.Transport())
	}
}

func TestDialFailures(t *testing.T) {
	f := newFixture(t)
	portal := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("<h1>Log in</h1>")) }))
	defer portal.Close()
	mute := Must(net.Listen("tcp", "127.0.0.1:0"))
	defer mute.Close()
	ended, cancel := context.WithCancel(f.ctx)
	time.AfterFunc(50*time.Millisecond, cancel)
	stranger := signaling.Hello{Auth: &signaling.Auth{URL: portal.URL, Params: signaling.Raw(`{}`)}}
	for _, c := range []struct {
		ctx     context.Context
		url     string
		hello   signaling.Hello
		require []string
		says    string
	}{
		{ended, "http://" + mute.Addr().String(), f.hello("a"), nil, "open a WebSocket"},
		{f.ctx, "cloud.example", f.hello("a"), nil, "must be http://"},
		{f.ctx, portal.URL, f.hello("a"), nil, "status 200\nopen a long-polling connection"},
		{f.ctx, f.serverURL, stranger, nil, "invalid_backend"},
		{f.ctx, f.serverURL, f.hello("a"), []string{"teleport"}, "required feature: teleport"},
	} {
		if _, err := client.Dial(c.ctx, c.url, c.hello, client.Options{Require: c.require}); err == nil || !strings.Contains(err.Error(), c.says) {
			t.Errorf("%s: %v, want %q", c.url, err, c.says)
		}
	}
}

func TestBacklogIsPacedUnderTheServersLimit(t *testing.T) {
	f := newFixture(t)
	alice, bob := f.dial("alice", f.serverURL, client.Options{}), f.dial("bob", f.serverURL, client.Options{})
	const backlog = 6500 // the server's burst is 5,000
	for i := range backlog {
		f.tell(alice, bob.SessionID(), i)
	}
	for i := range backlog {
		f.expectText(bob, i)
	}
}

func TestSnapshotMovesASessionToAnotherClient(t *testing.T) {
	onBothTransports(t, func(f *fixture, options client.Options) {
		relay := NewRelay(f, f.serverURL)
		alice, bob := f.dial("alice", relay.URL, options), f.dial("bob", f.serverURL, options)
		exchange := func(text string) {
			f.tell(alice, bob.SessionID(), text)
			f.tell(bob, alice.SessionID(), text)
		}
		exchange("before")
		f.expectText(alice, "before")
		f.expectText(bob, "before")
		relay.Silence()
		exchange("in flight")
		var snapshot client.Snapshot
		if err := json.Unmarshal([]byte(JSON(alice.Suspend())), &snapshot); err != nil {
			f.Fatal(err)
		}
		alice = Must(client.Restore(f.serverURL, snapshot, options))
		defer alice.Close(f.ctx)
		f.expect(alice, client.Interrupted)
		f.expect(alice, client.Resumed)
		f.expectText(alice, "in flight")
		f.expectText(bob, "in flight")
	})
}
