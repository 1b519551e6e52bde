package bench

import (
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gorilla/websocket"
)

func TestLittleCPUTimeIsSeen(t *testing.T) {
	self := running{pid: os.Getpid()}
	for range 100 {
		if cpu, _ := self.usage(); cpu.Round(time.Microsecond)%(10*time.Millisecond) != 0 {
			return
		}
	}
	t.Error("CPU time is counted in whole ticks")
}

func smallPlan(server Server) Plan {
	return Plan{
		Servers: []Server{server}, Scenarios: Scenarios()[:1], Clients: 2, Rounds: 1,
		Duration: time.Millisecond, Timeout: time.Minute, Progress: &Progress{Out: io.Discard},
	}
}

func TestInterruptionBeforeAServerStarts(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if problem := Run(ctx, smallPlan(Server{Program: "true"}))[0].Problem; problem != "it was interrupted" {
		t.Error(problem)
	}
}

func TestWrongURLIsExplained(t *testing.T) {
	server := httptest.NewServer(http.NotFoundHandler())
	defer server.Close()
	for url, want := range map[string]string{
		server.URL + "/wrong":                        "/wrong/spreed: the answer is status 404",
		"https://" + server.Listener.Addr().String(): "begin -url with http://",
	} {
		if problem := Run(t.Context(), smallPlan(Server{URL: url}))[0].Problem; !strings.Contains(problem, want) {
			t.Errorf("%s: %s", url, problem)
		}
	}
}

func TestAScriptsServerIsStopped(t *testing.T) {
	script := filepath.Join(t.TempDir(), "script")
	if err := syscall.Mkfifo(script+".alive", 0o600); err != nil {
		t.Fatal(err)
	} else if err := os.WriteFile(script, []byte("#!/bin/sh\n(sleep 5; echo survived) >\"$0.alive\" &\nwait"), 0o700); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	said := make(chan []byte, 1)
	go func() {
		alive, _ := os.Open(script + ".alive") // returns once the script's child runs
		defer alive.Close()
		cancel()
		text, _ := io.ReadAll(alive)
		said <- text
	}()
	if problem := Run(ctx, smallPlan(Server{Program: script}))[0].Problem; ctx.Err() == nil {
		t.Fatal(problem)
	} else if text := <-said; len(text) > 0 {
		t.Errorf("the child has %s", text)
	}
}

func TestMedianOfTwoRounds(t *testing.T) {
	if got := summarise([]figures{{cpuInAll: 30, lost: 1}, {cpuInAll: 10, lost: 2}}); got[cpuInAll] != 20 || got[lost] != 3 {
		t.Error(got)
	}
}

func TestMissingRostersCountAsLost(t *testing.T) {
	t.Parallel()
	mute := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		socket, err := new(websocket.Upgrader).Upgrade(w, r, nil)
		if err != nil {
			return
		}
		defer socket.Close()
		_ = socket.WriteMessage(websocket.TextMessage, []byte(`{"type":"hello","hello":{}}`))
		for frame := []byte(nil); err == nil && !strings.Contains(string(frame), `"bye"`); {
			_, frame, err = socket.ReadMessage()
		}
	}))
	defer mute.Close()
	plan := smallPlan(Server{URL: mute.URL})
	plan.Scenarios = []Scenario{{run: func(l *load) figures { return l.traffic(func() {}) }}}
	if result := Run(t.Context(), plan)[0]; result.Figures[lost] != 4 {
		t.Error(result)
	}
}
