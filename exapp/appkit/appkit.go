// Package appkit is for writing an external app in Go: it signs what the app
// sends to the server, and verifies what the server sends to the app.
package appkit

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"

	"switchboard/internal/appauth"
)

// App is an app's settings. They must match its registration.
type App struct {
	ID, Version, Secret string
	ServerURL           string
	// SendSecret makes requests use AUTHORIZATION-APP-API, as today's Nextcloud needs it, and not AE-SIGNATURE.
	SendSecret bool
}

// FromEnvironment reads APP_ID, APP_VERSION, APP_SECRET and NEXTCLOUD_URL. The
// address to listen on comes from APP_HOST, which is 127.0.0.1 by default, and APP_PORT.
func FromEnvironment() (app *App, address string, err error) {
	need := func(name string) string {
		if os.Getenv(name) == "" {
			err = cmp.Or(err, fmt.Errorf("the environment variable %s is not set", name))
		}
		return os.Getenv(name)
	}
	app = &App{ID: need("APP_ID"), Version: need("APP_VERSION"), Secret: need("APP_SECRET"), ServerURL: need("NEXTCLOUD_URL")}
	address = net.JoinHostPort(cmp.Or(os.Getenv("APP_HOST"), "127.0.0.1"), need("APP_PORT"))
	return app, address, err
}

func (a *App) credentials() appauth.Credentials {
	return appauth.Credentials{ID: a.ID, Version: a.Version, Secret: a.Secret}
}

type userKey struct{}

// WithUser makes the requests that have the returned context act for a user.
func WithUser(ctx context.Context, userID string) context.Context {
	return context.WithValue(ctx, userKey{}, userID)
}

// User returns the user whom a context acts for, or "".
func User(ctx context.Context) string {
	userID, _ := ctx.Value(userKey{}).(string)
	return userID
}

// Lifecycle adds /heartbeat and /enabled to mux. An error from switched keeps the app from being enabled.
func (a *App) Lifecycle(mux *http.ServeMux, switched func(ctx context.Context, enabled bool) error) {
	answer := func(w http.ResponseWriter, key, value string) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(map[string]string{key: value})
	}
	mux.HandleFunc("GET /heartbeat", func(w http.ResponseWriter, _ *http.Request) { answer(w, "status", "ok") })
	mux.Handle("PUT /enabled", a.Verify(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var problem string
		if err := switched(r.Context(), r.URL.Query().Get("enabled") == "1"); err != nil {
			problem = err.Error()
		}
		answer(w, "error", problem)
	})))
}
