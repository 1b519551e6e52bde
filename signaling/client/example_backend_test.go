package client_test

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"

	"switchboard/backend"
	"switchboard/comet"
	"switchboard/hub"
	"switchboard/hub/ws"
	"switchboard/signaling"
	"switchboard/signaling/client"
)

const secret = "shared by the server and the backend"

// minimalBackend is a complete backend. It believes any name, and has one room.
func minimalBackend(w http.ResponseWriter, r *http.Request) {
	refusal := func(code, message string) signaling.BackendReply {
		return signaling.BackendReply{Type: "error", Error: &signaling.Error{Code: code, Message: message}}
	}
	body, _ := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20))
	signed := signaling.Verify(secret, r.Header.Get(signaling.HeaderRandom), r.Header.Get(signaling.HeaderChecksum), body)
	var request signaling.BackendRequest
	var login struct{ Name signaling.ID }
	var reply signaling.BackendReply
	switch {
	case !signed || json.Unmarshal(body, &request) != nil:
		reply = refusal("invalid_request", "The request is not signed.")
	case request.Auth != nil && json.Unmarshal(request.Auth.Params, &login) == nil:
		reply = signaling.BackendReply{Type: "auth", Auth: &signaling.AuthReply{Version: "1.0", UserID: login.Name}}
	case request.Room != nil && request.Room.RoomID == "lobby":
		reply = signaling.BackendReply{Type: "room", Room: &signaling.JoinReply{Version: "1.0", RoomID: "lobby"}}
	default: // pings end up here too; their reply does not matter
		reply = refusal("no_such_room", "There is only the lobby.")
	}
	w.Header().Set("Content-Type", "application/json")
	_ = json.NewEncoder(w).Encode(reply)
}

type demo struct {
	serverURL, backendURL string
	stop                  func()
}

// startDemo runs the backend, and a signaling server in this process.
func startDemo() demo {
	app := httptest.NewServer(http.HandlerFunc(minimalBackend))
	h, err := hub.New(hub.Config{Backends: backend.Config{Backends: []backend.Backend{{ID: "app", URLs: []string{app.URL}, Secret: secret}}}})
	if err != nil {
		log.Fatal(err)
	}
	polling, routes := comet.New(h, comet.Config{}), http.NewServeMux()
	routes.Handle("/spreed", ws.NewHandler(h, ws.Config{}))
	routes.Handle("/", polling)
	server := httptest.NewServer(routes)
	return demo{server.URL, app.URL, func() {
		_ = h.Close(context.Background())
		polling.Close(context.Background())
		server.Close()
		app.Close()
	}}
}

// A backend decides who a client is, and which rooms it may join.
func Example_backend() {
	ctx := context.Background()
	demo := startDemo()
	defer demo.stop()

	c, err := client.Dial(ctx, demo.serverURL,
		signaling.Hello{Auth: &signaling.Auth{URL: demo.backendURL, Params: signaling.Raw(`{"name":"alice"}`)}},
		client.Options{Transport: client.LongPolling})
	if err != nil {
		fmt.Println(err)
		return
	}
	defer c.Close(ctx)
	_, err = c.Join(ctx, "vault", "")
	fmt.Println(c.UserID(), err)
	// Output: alice no_such_room: There is only the lobby.
}
