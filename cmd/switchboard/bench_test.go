package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"testing"

	"github.com/gorilla/websocket"

	"switchboard/cmd/switchboard/internal/bench"
	. "switchboard/internal/testkit"
)

func benchResults(t *testing.T, code int, args ...string) []bench.Result {
	t.Helper()
	p := launch(t, "", append([]string{"bench", "-json", "-duration", "100ms"}, args...)...)
	p.expectExit(code, "round 1 of 1")
	var report struct{ Results []bench.Result }
	_, afterProgress, _ := strings.Cut(p.Log.String(), "{")
	Must(0, json.Unmarshal([]byte("{"+afterProgress), &report))
	return report.Results
}

func TestBenchRunsEveryScenario(t *testing.T) {
	t.Parallel()
	results := benchResults(t, 0, "-clients", "4")
	results = append(results, benchResults(t, 0, "-clients", "4", "-only", "media", "-duration", "500ms")...)
	if figures := results[len(results)-1].Figures; figures["cpu_us_per_packet"] <= 0 || figures["p50_ms"] <= 0 {
		t.Errorf("media: %v", figures)
	}
	for i, scenario := range bench.Scenarios() {
		Like(t, Parse(JSON(results[i])), `{"scenario":%q,"server":"switchboard","clients":4,"figures":{"lost":0,"refused":0,"disconnected":0}}`, scenario.Name)
	}
	if figures := results[0].Figures; figures["p50_ms"] <= 0 || figures["p99_ms"] < figures["p50_ms"] {
		t.Errorf("delays: %v", figures)
	}
	launch(t, "", "bench", "-only", "Join, idle", "-clients", "25", "-duration", "10ms").expectExit(0, "join      25       CPU, ms", "idle      20       memory per session, KiB")
}

// unreliable passes WebSockets on, but sends each client its ninth message again in place of the tenth.
func unreliable(t *testing.T, upstream string) string {
	others := httputil.NewSingleHostReverseProxy(Must(url.Parse(upstream)))
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !websocket.IsWebSocketUpgrade(r) {
			others.ServeHTTP(w, r)
			return
		}
		client, server := NewWebSocket(Must(new(websocket.Upgrader).Upgrade(w, r, nil))), Must(OpenWebSocket(upstream, nil))
		defer client.Cut()
		go func() {
			for frame, err := client.Read(); err == nil; frame, err = client.Read() {
				_ = server.Write(frame)
			}
		}()
		var messages [][]byte
		for frame, err := server.Read(); err == nil; frame, err = server.Read() {
			if strings.Contains(string(frame), `"sender"`) {
				if messages = append(messages, frame); len(messages) == 10 {
					frame = messages[8]
				}
			}
			_ = client.Write(frame)
		}
	}))
	t.Cleanup(server.Close)
	return server.URL
}

func TestBenchCountsLossesOfARunningServer(t *testing.T) {
	t.Parallel()
	backend := FreeAddress()
	address := launch(t, fmt.Sprintf("%s[backend]\nbackends = b\n[b]\nurls = http://%s\nsecret = the-secret-of-the-load", anyPort, backend)).address()
	args := []string{"-only", "burst", "-clients", "4", "-backend", backend, "-url", unreliable(t, "http://"+address), "-secret"}
	Like(t, Parse(JSON(benchResults(t, 1, append(args, "the-secret-of-the-load")...)[0])), `{"figures":{"lost":3,"refused":0}}`)
	Equal(t, getJSON(t, address, "/api/v1/stats"), `{"rooms":0,"sessions":0}`)
	HasText(t, benchResults(t, 1, append(args, "wrong")...)[0].Problem, "invalid_request", "-secret")
}

func TestBenchIsBounded(t *testing.T) {
	t.Parallel()
	for args, cause := range map[string]string{
		"-clients 1": "from 2 to", "-clients 1000000": "from 2 to", "-rounds 0": "from 1 to", "-duration 24h": "shorter than -timeout", "-only nap": "no scenario",
		"./missing": "by its path", "-url 127.0.0.1:1": "-secret", "-clients 2 -only join false": "the server has ended (exit status 1)",
	} {
		launch(t, "", append([]string{"bench"}, strings.Fields(args)...)...).expectExit(1, cause)
	}
	silent := File(t, "silent", "#!/bin/sh\nexec sleep 60")
	Must(0, os.Chmod(silent, 0o700))
	launch(t, "", "bench", "-only", "direct", "-duration", "1ms", "-timeout", "200ms", silent).expectExit(1, "not done within 200ms")
}
