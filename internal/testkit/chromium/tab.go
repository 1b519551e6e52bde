package chromium

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"switchboard/internal/testkit"
)

// FakeDevices give a browser a camera, a microphone and a screen that need no
// permission, and let its tabs call each other over loopback.
var FakeDevices = []chromedp.ExecAllocatorOption{
	chromedp.Flag("use-fake-device-for-media-stream", "fps=10"),
	chromedp.Flag("use-fake-ui-for-media-stream", true),
	chromedp.Flag("allow-loopback-in-peer-connection", true),
	chromedp.Flag("disable-features", "WebRtcHideLocalIpsWithMdns"),
}

// Tab uses a page as a person would. A step that cannot be done ends the test.
type Tab struct {
	Context context.Context
	t       testing.TB
}

// NewProfile opens a tab with cookies of its own in a browser from Start. The
// test fails if a script throws, or the console gets an error or a warning;
// that includes breaches of a content policy, but not failed requests.
func NewProfile(browser context.Context, t testing.TB) *Tab {
	t.Helper()
	if err := chromedp.Do(browser); err != nil {
		t.Fatal(err)
	}
	return open(browser, t, chromedp.WithNewBrowserContext())
}

// Sibling opens another tab with the same cookies.
func (tab *Tab) Sibling() *Tab { return open(tab.Context, tab.t) }

func open(parent context.Context, t testing.TB, options ...chromedp.ContextOption) *Tab {
	ctx, cancel := chromedp.NewContext(parent, append(options, chromedp.WithNewWindow(true))...)
	messages, done := chromedp.Console(ctx), make(chan struct{})
	go func() {
		defer close(done)
		for message, err := range messages {
			if err != nil {
				return
			}
			if serious := message.Type == chromedp.ConsoleError || message.Type == chromedp.ConsoleWarning; message.IsException() || serious && message.Source != "network" {
				t.Errorf("in the console: %s", message)
			}
		}
	}()
	t.Cleanup(func() {
		cancel()
		<-done
	})
	return &Tab{ctx, t}
}

// Do runs steps, which what names in a failure.
func (tab *Tab) Do(what string, steps ...chromedp.Action[chromedp.Void]) {
	tab.t.Helper()
	ctx, cancel := context.WithTimeout(tab.Context, testkit.Patience)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		tab.t.Fatalf("%s: %v\nThe page says:\n%s", what, err, tab.Eval("document.body.innerText"))
	}
}

// Open goes to a URL.
func (tab *Tab) Open(url string) {
	tab.t.Helper()
	tab.Do("open "+url, chromedp.Navigate(url))
}

// Eval returns the awaited value of a JavaScript expression, as a string.
func (tab *Tab) Eval(expression string) string {
	tab.t.Helper()
	ctx, cancel := context.WithTimeout(tab.Context, testkit.Patience)
	defer cancel()
	value, err := chromedp.Run(ctx, chromedp.Evaluate[string]("(async () => String(await ("+expression+")))()", chromedp.EvalAwaitPromise))
	if err != nil {
		tab.t.Fatalf("%s: %v", expression, err)
	}
	return value
}

// Await waits until a JavaScript expression is truthy.
func (tab *Tab) Await(expression string) {
	tab.t.Helper()
	for deadline := time.Now().Add(testkit.Patience); tab.Eval("Boolean("+expression+")") != "true"; time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			tab.t.Fatalf("waited in vain for %s\nThe page says:\n%s", expression, tab.Eval("document.body.innerText"))
		}
	}
}

// find is an expression for the last visible match of a CSS selector that has the text, or that label.
func find(selector, text string) string {
	return fmt.Sprintf(`[...document.querySelectorAll(%s)].findLast((e) => e.checkVisibility() && (e.ariaLabel === %[2]s || e.textContent.includes(%[2]s)))`,
		testkit.JSON(selector), testkit.JSON(text))
}

// See waits for a visible match of a CSS selector that has the text.
func (tab *Tab) See(selector, text string) {
	tab.t.Helper()
	tab.Await(find(selector, text))
}

// Miss waits until there is none.
func (tab *Tab) Miss(selector, text string) {
	tab.t.Helper()
	tab.Await("!" + find(selector, text))
}

// Click clicks what See would find, in one step so that the page cannot replace it meanwhile.
func (tab *Tab) Click(selector, text string) {
	tab.t.Helper()
	tab.Await("((e) => (e?.focus(), e?.click(), e))(" + find(selector, text) + ")")
}

// Press clicks a button.
func (tab *Tab) Press(label string) {
	tab.t.Helper()
	tab.Click("button", label)
}

// Type replaces the content of a field by pressing keys, where "\n" is Enter.
func (tab *Tab) Type(selector, keys string) {
	tab.t.Helper()
	tab.Await("((e) => (e?.focus(), e?.select(), e))(" + find(selector, "") + ")")
	tab.Keys(keys)
}

// Keys presses keys wherever the focus is.
func (tab *Tab) Keys(keys string) {
	tab.t.Helper()
	tab.Do("type "+keys, chromedp.KeyEvent(strings.ReplaceAll(keys, "\n", "\r")))
}
