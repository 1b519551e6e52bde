package client_test

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "switchboard/internal/testkit"
	"switchboard/signaling/client"
)

// chaos is a path to the server that goes wrong at random: an HTTP proxy that
// delays, repeats and loses requests, in front of links that are cut or go silent.
type chaos struct {
	*httptest.Server
	relay           *Relay
	proxy           *httputil.ReverseProxy
	ctx             context.Context
	active          atomic.Bool
	refuseUpgrades  atomic.Bool
	swallowUpgrades atomic.Bool

	mu     sync.Mutex
	random *rand.Rand
}

func newChaos(f *fixture, seed uint64) *chaos {
	c := &chaos{relay: NewRelay(f, f.serverURL), ctx: f.Context(), random: rand.New(rand.NewPCG(seed, 1))}
	c.proxy = httputil.NewSingleHostReverseProxy(Must(url.Parse(c.relay.URL)))
	c.proxy.Transport, c.proxy.ErrorLog = &http.Transport{DisableKeepAlives: true}, log.New(io.Discard, "", 0)
	c.Server = httptest.NewServer(c)
	f.Cleanup(func() {
		c.relay.Block(true)
		c.Close()
	})
	return c
}

func (c *chaos) roll(sides int) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.random.IntN(sides)
}

func (c *chaos) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	upgrade := r.Header.Get("Upgrade") != ""
	body, _ := io.ReadAll(r.Body)
	pass := func(ctx context.Context, to http.ResponseWriter) {
		copied := r.Clone(ctx)
		copied.Body = io.NopCloser(bytes.NewReader(body))
		c.proxy.ServeHTTP(to, copied)
	}
	fault, delay := c.roll(30), time.Duration(c.roll(30))*time.Millisecond
	switch {
	case upgrade && c.swallowUpgrades.Load():
		<-r.Context().Done()
		return
	case upgrade && c.refuseUpgrades.Load():
		r.Header.Del("Upgrade")
	case !c.active.Load():
	case fault < 3:
		time.Sleep(delay)
	case upgrade:
	case fault < 6: // a copy races with the original, or comes long after it
		time.AfterFunc(delay*time.Duration(fault-3), func() { pass(c.ctx, httptest.NewRecorder()) })
	case fault == 6: // the reply is lost
		pass(r.Context(), httptest.NewRecorder())
		panic(http.ErrAbortHandler)
	case fault == 7: // the request is overtaken by the client's next attempt
		time.AfterFunc(2*delay, func() { pass(c.ctx, httptest.NewRecorder()) })
		panic(http.ErrAbortHandler)
	}
	pass(r.Context(), w)
}

const chaosMessages = 600

// rage calls send for each number, and breaks things in between.
func (c *chaos) rage(send func(number int)) {
	c.active.Store(true)
	defer c.active.Store(false)
	for number := range chaosMessages {
		send(number)
		switch c.roll(100) {
		case 0, 1:
			c.relay.Cut()
		case 2:
			c.relay.Silence()
		case 3, 4:
			c.refuseUpgrades.Store(!c.refuseUpgrades.Load())
			c.relay.Cut()
		}
		time.Sleep(time.Duration(c.roll(6)) * time.Millisecond) // spreads the faults over the traffic
	}
}

func eachSeed(t *testing.T, test func(*fixture, *chaos)) {
	t.Parallel()
	for seed := range uint64(6) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			f := newFixture(t)
			test(f, newChaos(f, seed))
		})
	}
}

func TestEveryMessageArrivesOnceAndInOrder(t *testing.T) {
	var used sync.Map
	t.Cleanup(func() {
		for _, transport := range []client.Transport{client.WebSocket, client.LongPolling} {
			if _, ok := used.Load(transport); !ok {
				t.Errorf("no session was ever resumed by transport %d", transport)
			}
		}
	})
	eachSeed(t, func(f *fixture, path *chaos) {
		steady := f.dial("alice", f.serverURL, client.Options{})
		var shaken *client.Client
		Eventually(f, "a first connection", func() bool {
			shaken, _ = client.Dial(f.ctx, path.URL, f.hello("bob"),
				client.Options{Timeout: 300 * time.Millisecond, MinBackoff: time.Millisecond, MaxBackoff: 5 * time.Millisecond})
			return shaken != nil
		})
		defer shaken.Close(f.ctx)
		var readers sync.WaitGroup
		defer readers.Wait()
		for _, c := range []*client.Client{steady, shaken} {
			readers.Go(func() {
				for next := 0; next <= chaosMessages; {
					event, err := c.Next(f.ctx)
					if event.Kind == client.Resumed {
						used.Store(c.Transport(), true)
					}
					if err == nil && event.Kind != client.Received {
						continue
					}
					if err != nil || !Contains(Parse(string(event.Raw)), fmt.Sprintf(`{"message":{"data":{"text":%d}}}`, next)) {
						f.Errorf("%s awaited number %d, and got %s, %v", c.UserID(), next, event.Raw, err)
						return
					}
					next++
				}
			})
		}
		send := func(number int) {
			f.tell(steady, shaken.SessionID(), number)
			f.tell(shaken, steady.SessionID(), number)
		}
		path.rage(send)
		send(chaosMessages) // a repeat of the last would show before this one
	})
}

// uncounted is a client that resumes without a count, whenever it has heard nothing for a moment.
type uncounted struct {
	path     *chaos
	resumeID string
	numbers  chan int
	links    sync.WaitGroup
}

// reconnect leaves the old links open, as a client does that cannot reach them.
func (u *uncounted) reconnect(ctx context.Context) {
	var link Link
	var err error
	if u.path.roll(2) == 0 {
		link, err = OpenWebSocket(u.path.URL, nil)
	} else {
		link, err = OpenPolling(nil, u.path.URL)
	}
	if err != nil {
		return
	}
	context.AfterFunc(ctx, link.Cut)
	_ = link.Write([]byte(`{"type":"hello","hello":{"version":"1.0","resumeid":"` + u.resumeID + `"}}`))
	for frame, err := link.Read(); err == nil; frame, err = link.Read() {
		if number, ok := Get(Parse(string(frame)), "message.data.text").(float64); ok {
			select {
			case u.numbers <- int(number):
			case <-ctx.Done():
			}
		}
	}
}

func TestClientThatDoesNotCountGetsEveryMessageAtLeastOnce(t *testing.T) {
	eachSeed(t, func(f *fixture, path *chaos) {
		steady, first := f.dial("alice", f.serverURL, client.Options{}), NewClient(f, new(Names), Must(OpenWebSocket(f.serverURL, nil)))
		first.Hello("", Object{"version": "1.0", "auth": f.hello("bob").Auth})
		first.Close()
		u := &uncounted{path: path, resumeID: first.ResumeID, numbers: make(chan int)}
		ctx, cancel := context.WithCancel(f.ctx)
		defer u.links.Wait()
		defer path.relay.Block(true)
		defer cancel()
		u.links.Go(func() { path.rage(func(number int) { f.tell(steady, first.SessionID, number) }) })
		for seen := map[int]bool{}; len(seen) < chaosMessages; {
			select {
			case number := <-u.numbers:
				seen[number] = true
			case <-time.After(50 * time.Millisecond):
				u.links.Go(func() { u.reconnect(ctx) })
			case <-ctx.Done():
				f.Fatalf("only %d of %d messages came", len(seen), chaosMessages)
			}
		}
	})
}
