package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gorilla/websocket"
	"golang.org/x/sync/errgroup"
)

const (
	loginsAtOnce = 8
	joinInterval = time.Millisecond
	// What has not come after this much silence, from a server that has stopped working, is lost.
	patience = 3 * time.Second
)

// load is one run: a server, its backend and its clients. After a failure
// its methods return at once, and the failure is the cause of ctx.
type load struct {
	Plan
	ctx      context.Context
	fail     context.CancelCauseFunc
	name     string // keeps its rooms and users apart from an earlier run's
	started  time.Time
	server   *running
	backend  *backend
	dialer   websocket.Dialer
	buffers  sync.Pool
	clients  []*client
	roomSize int

	expected, delivered   atomic.Int64 // messages
	introduced, fullLists atomic.Int64 // roster entries; clients
	refusals, drops       atomic.Int64
	delays                histogram
}

func newLoad(ctx context.Context, plan Plan, server Server, scenario Scenario, clients int) (l *load, err error) {
	l = &load{Plan: plan, name: strings.ToLower(rand.Text()[:6]), started: time.Now(), roomSize: scenario.roomSize(clients)}
	l.dialer = websocket.Dialer{ReadBufferSize: 8 << 10, WriteBufferPool: new(sync.Pool)}
	l.buffers.New = func() any { return new(bytes.Buffer) }
	for i := range clients {
		l.clients = append(l.clients, &client{load: l, index: i, heard: map[int64]int64{}})
	}
	l.backend, err = startBackend(ctx, server)
	if err != nil {
		return nil, err
	}
	l.ctx, l.fail = context.WithCancelCause(ctx)
	l.server, err = server.start(l.ctx, l.backend, scenario.settings, l.fail)
	if err != nil {
		l.backend.close()
		return nil, err
	}
	return l, nil
}

func (l *load) running() bool { return l.ctx.Err() == nil }

func (l *load) dial() (*websocket.Conn, error) {
	url := "ws" + strings.TrimPrefix(l.server.url, "http") + "/spreed"
	socket, response, err := l.dialer.DialContext(l.ctx, url, nil) //nolint:bodyclose // the dialer does
	if err == nil {
		return socket, nil
	} else if _, isPlain := errors.AsType[tls.RecordHeaderError](err); isPlain {
		err = errors.New("the server does not speak TLS; begin -url with http://")
	} else if response != nil {
		err = fmt.Errorf("the answer is status %d, and no WebSocket", response.StatusCode)
	}
	return nil, fmt.Errorf("cannot connect to %s: %w", url, err)
}

func (l *load) closeAtEnd(socket io.Closer) { context.AfterFunc(l.ctx, func() { _ = socket.Close() }) }

// close sends a bye to a server that keeps running, which would otherwise keep the sessions for a resume.
func (l *load) close() {
	l.server.stop()
	if l.running() {
		for _, c := range l.clients {
			c.write([]byte(`{"type":"bye","bye":{}}`))
		}
		l.await("saying goodbye", &l.drops, int64(len(l.clients)))
	}
	l.fail(nil)
	l.backend.close()
}

// each takes a step for so many clients at a time. A step's error ends the load.
func (l *load) each(what string, clients []*client, atOnce int, step func(*client) error) {
	var group errgroup.Group
	group.SetLimit(atOnce)
	l.paced(what, len(clients), 0, func(i int) {
		group.Go(func() error {
			if err := step(clients[i]); err != nil {
				l.fail(err)
			}
			return nil
		})
	})
	_ = group.Wait() // a failure is in ctx
}

func (l *load) logIn() {
	l.each("logging in", l.clients, loginsAtOnce, func(c *client) error {
		err := c.logIn()
		if err == nil {
			go c.read()
		}
		return err
	})
}

// join returns how many roster entries have not come.
func (l *load) join() (missing float64) {
	l.paced("joining", len(l.clients), joinInterval, func(i int) {
		c := l.clients[i]
		c.write(fmt.Appendf(nil, `{"type":"room","room":{"roomid":%q,"sessionid":%q}}`, c.room(), c.roomSessionID()))
	})
	return l.await("waiting for the rosters", &l.introduced, int64(len(l.clients)*l.roomSize))
}

func (l *load) paced(what string, count int, interval time.Duration, step func(i int)) {
	begin := time.Now()
	for i := 0; i < count && l.running(); i++ {
		time.Sleep(time.Until(begin.Add(time.Duration(i) * interval)))
		l.Progress.show(what, float64(i)/float64(count))
		step(i)
	}
}

// steadily repeats step for the plan's duration.
func (l *load) steadily(step func()) {
	for begin := time.Now(); time.Since(begin) < l.Duration && l.running(); step() {
		l.Progress.show("sending", float64(time.Since(begin))/float64(l.Duration))
	}
}

// await returns how far count has stayed below its target.
func (l *load) await(what string, count *atomic.Int64, target int64) (shortfall float64) {
	last, moved := count.Load(), time.Now()
	var used time.Duration
	for ; count.Load() < target && l.running(); time.Sleep(200 * time.Microsecond) {
		if now := count.Load(); now != last {
			last, moved = now, time.Now()
		} else if time.Since(moved) > patience {
			before := used
			used, _ = l.server.usage()
			if used-before < patience/10 {
				break
			}
			moved = time.Now()
		}
		if what != "" {
			l.Progress.show(what, float64(last)/float64(target))
		}
	}
	return float64(max(target-count.Load(), 0))
}

// cost returns the server's CPU time, and the time on the clock.
func (l *load) cost(work func()) (cpu, wall time.Duration) {
	before, _ := l.server.usage()
	begin := time.Now()
	work()
	after, _ := l.server.usage()
	return after - before, time.Since(begin)
}

// traffic measures the messages that send causes.
func (l *load) traffic(send func()) figures {
	var missing float64
	l.logIn()
	unmet := l.join()
	cpu, _ := l.cost(func() {
		send()
		missing = l.await("waiting for the last messages", &l.delivered, l.expected.Load())
	})
	return figures{
		cpuPerDelivery: microsecondsEach(cpu, l.delivered.Load()), lost: unmet + missing,
		medianDelay: l.delays.quantile(0.5), tailDelay: l.delays.quantile(0.99),
	}
}
