package main

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/chromedp/chromedp"

	. "switchboard/internal/testkit"
	"switchboard/internal/testkit/chromium"
	"switchboard/signaling"
	"switchboard/signaling/client"
)

// page is a browser tab on an origin of its own, which runs client.test.js.
type page struct {
	tab   context.Context
	url   string
	cloud *Cloud
	relay atomic.Pointer[Relay]
}

func newPage(t *testing.T, cloud *Cloud) *page {
	p := &page{tab: chromium.Start(t), cloud: cloud}
	mux := http.NewServeMux()
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html><title>Tests</title>") })
	mux.Handle("/client.test.js", http.FileServer(http.Dir("../../signaling/browser")))
	mux.HandleFunc("/network/{fault}", func(_ http.ResponseWriter, r *http.Request) {
		switch relay, fault := p.relay.Load(), r.PathValue("fault"); fault {
		case "cut":
			relay.Cut()
		case "silence":
			relay.Silence()
		default:
			relay.Block(fault == "block")
		}
	})
	site := httptest.NewServer(mux)
	t.Cleanup(site.Close)
	p.url = site.URL
	if err := chromedp.Do(p.tab, chromedp.Navigate(p.url)); err != nil {
		t.Fatal(err)
	}
	return p
}

// run calls one of the module's tests on a fresh page.
func (p *page) run(t *testing.T, test, serverURL, transport, room string) {
	t.Helper()
	p.relay.Store(NewRelay(t, serverURL))
	rig := Object{"serverUrl": serverURL, "shakyUrl": p.relay.Load().URL, "authUrl": p.cloud.AuthURL(), "transport": transport, "room": room}
	ctx, cancel := context.WithTimeout(p.tab, 2*Patience)
	defer cancel()
	err := chromedp.Do(ctx, chromedp.Navigate(p.url))
	if err == nil {
		_, err = chromedp.Run(ctx, chromedp.Evaluate[bool](fmt.Sprintf(`(async (rig) => {
			const tests = await import("/client.test.js");
			await tests.%s({...rig, ...await import(rig.serverUrl + "/spreed/client.js"), network: (fault) => fetch("/network/" + fault)});
			return true;
		})(%s)`, test, JSON(rig)), chromedp.EvalAwaitPromise))
	}
	if err != nil {
		t.Error(err)
	}
}

func TestBrowserClient(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	p := newPage(t, cloud)
	serverURL := "http://" + launch(t, settingsFor(cloud)).address()
	tests, err := chromedp.Run(p.tab, chromedp.Evaluate[[]string](
		`import("/client.test.js").then((tests) => Object.keys(tests.onEachTransport))`, chromedp.EvalAwaitPromise))
	if err != nil || len(tests) == 0 {
		t.Fatalf("no tests: %v", err)
	}
	for _, transport := range []string{"websocket", "polling"} {
		for _, test := range tests {
			t.Run(transport+"/"+test, func(t *testing.T) { p.run(t, "onEachTransport."+test, serverURL, transport, transport+test) })
		}
	}
}

func TestBothClientsFallBackBehindNginx(t *testing.T) {
	t.Parallel()
	cloud := NewCloud(t, nil)
	server := launch(t, settingsFor(cloud))
	serverURL := startNginx(t, fmt.Sprintf("location /standalone-signaling/ { proxy_pass http://%s/; }", server.address()), nil)
	echo, err := client.Dial(t.Context(), serverURL, signaling.Hello{Auth: &signaling.Auth{URL: cloud.AuthURL(), Params: signaling.Raw(`{"userid":"echo"}`)}}, client.Options{})
	if err != nil || echo.Transport() != client.LongPolling {
		t.Fatalf("the Go client did not fall back: %v", err)
	}
	Must(echo.Join(t.Context(), "r", ""))
	var echoing sync.WaitGroup
	defer echoing.Wait()
	defer echo.Close(t.Context())
	echoing.Go(func() {
		for event, err := echo.Next(t.Context()); err == nil; event, err = echo.Next(t.Context()) {
			if event.Kind == client.Received && event.Frame.Message != nil {
				_ = echo.SendMessage(signaling.Address{Type: signaling.ToRoom}, event.Frame.Message.Data)
			}
		}
	})
	newPage(t, cloud).run(t, "fallsBack", serverURL, "auto", "r")
	server.Log.Await("is no upgrade", "reverse proxy")
}
