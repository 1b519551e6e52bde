// Command examplebot is an external app. Its bot answers "@echo TEXT" with the
// text, and sends that to the author as a notification too.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"strings"
	"time"

	"switchboard/exapp/appkit"
)

func main() {
	app, address, err := appkit.FromEnvironment()
	if err != nil {
		log.Fatal(err)
	}
	bot := &appkit.Bot{App: app, Route: "/echo", Name: "Echo", Description: "Repeats what follows @echo"}
	mux := http.NewServeMux()
	app.Lifecycle(mux, bot.Switch)
	bot.Handle(mux, func(ctx context.Context, m appkit.Message) error {
		first, text, _ := strings.Cut(m.Plain, " ")
		if !strings.EqualFold(first, "@echo") {
			return nil
		}
		text = fmt.Sprintf("%.1000s", text)                                                     // a notification holds 4,000 bytes
		if err := bot.Answer(ctx, m, "You said: "+text); err != nil || appkit.User(ctx) == "" { // a guest has no notifications
			return err
		}
		return app.Notify(ctx, "Echo has heard you", text)
	})
	log.Println("listening on", address)
	log.Fatal((&http.Server{Addr: address, Handler: mux, ReadHeaderTimeout: 10 * time.Second}).ListenAndServe())
}
