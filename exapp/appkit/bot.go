package appkit

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
)

// Bot is a route of the app that gets the messages of conversations. It needs the scope TALK_BOT.
type Bot struct {
	App                      *App
	Route, Name, Description string

	secret atomic.Pointer[string]
}

// Message is a comment in a conversation.
type Message struct {
	ID, Conversation string
	// ActorID is users/ or guests/, and an id.
	ActorID, ActorName string
	// Text has {placeholders} where users are mentioned.
	Text string
	// Plain is Text with @ and the name in their place.
	Plain string
}

type comment struct {
	Message    string
	Parameters json.RawMessage
}

func (c comment) plain() string {
	var mentioned map[string]struct{ Name string }
	_ = json.Unmarshal(c.Parameters, &mentioned) // PHP writes none as []
	var pairs []string
	for key, who := range mentioned {
		pairs = append(pairs, "{"+key+"}", "@"+who.Name)
	}
	return strings.NewReplacer(pairs...).Replace(c.Message)
}

// Switch registers the bot, or unregisters it. It suits App.Lifecycle.
func (b *Bot) Switch(ctx context.Context, enabled bool) error {
	if !enabled {
		return b.App.Call(ctx, http.MethodDelete, api+"/talk_bot", map[string]string{"route": b.Route}, nil)
	}
	var registered struct{ Secret string }
	err := b.App.Call(ctx, http.MethodPost, api+"/talk_bot", map[string]string{"route": b.Route, "name": b.Name, "description": b.Description}, &registered)
	if err == nil {
		b.secret.Store(&registered.Secret)
	}
	return err
}

// Handle adds the bot's route to mux. The context has the author as its user if the app may act for them.
func (b *Bot) Handle(mux *http.ServeMux, handle func(context.Context, Message) error) {
	mux.Handle("POST /"+strings.TrimLeft(b.Route, "/"), b.App.Verify(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var activity struct {
			Actor, Object, Target struct{ ID, Name, Content string }
		}
		var content comment
		if json.NewDecoder(r.Body).Decode(&activity) != nil || json.Unmarshal([]byte(activity.Object.Content), &content) != nil {
			http.Error(w, "this is no chat message", http.StatusBadRequest)
			return
		}
		m := Message{ID: activity.Object.ID, Conversation: activity.Target.ID, ActorID: activity.Actor.ID, ActorName: activity.Actor.Name, Text: content.Message}
		m.Plain = content.plain()
		if err := handle(r.Context(), m); err != nil {
			slog.ErrorContext(r.Context(), "the bot failed", "problem", err)
			http.Error(w, "the bot failed", http.StatusInternalServerError)
		}
	})))
}

// Answer posts text as a reply to m.
func (b *Bot) Answer(ctx context.Context, m Message, text string) error {
	if b.secret.Load() == nil { // after a restart; registering again gives the same secret
		if err := b.Switch(ctx, true); err != nil {
			return err
		}
	}
	random, mac := rand.Text()+rand.Text(), hmac.New(sha256.New, []byte(*b.secret.Load()))
	mac.Write([]byte(random + text))
	header := http.Header{"X-Nextcloud-Talk-Bot-Random": {random}, "X-Nextcloud-Talk-Bot-Signature": {hex.EncodeToString(mac.Sum(nil))}}
	return b.App.call(ctx, http.DefaultTransport, header, http.MethodPost, "/apps/spreed/api/v1/bot/"+url.PathEscape(m.Conversation)+"/message",
		map[string]string{"message": text, "replyTo": m.ID}, nil)
}
