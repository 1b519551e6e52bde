// Package bot is what conversations and external apps share of the apps' chat bots.
package bot

import (
	"crypto/sha1" //nolint:gosec // a name, as apps compute it
	"fmt"
	"net/http"
	"strings"

	"switchboard/internal/apps"
	"switchboard/internal/database"
	"switchboard/signaling"
)

// Bot is one route of an app.
type Bot struct {
	ID                                      int64
	AppID, Route, Name, Description, Secret string
	// Errors counts the deliveries that have failed in a row.
	Errors, ErrorTime int64
	ErrorText         string
}

func (b *Bot) fields() []any {
	return []any{&b.ID, &b.AppID, &b.Route, &b.Name, &b.Description, &b.Secret, &b.Errors, &b.ErrorTime, &b.ErrorText}
}

// Running returns the bots that fit a condition on b, of the enabled apps that hold TALK_BOT.
func Running(q *database.Queries, condition string, args ...any) []*Bot {
	const holdsScope = `(a.required || ' ' || a.optional) LIKE '%TALK_BOT%' AND a.withheld NOT LIKE '%TALK_BOT%'`
	found := database.All(q, (*Bot).fields, `SELECT b.id, b.app_id, b.route, b.name, b.description, b.secret, b.errors, b.error_time, b.error_text
		FROM bots b JOIN exapps a ON a.id = b.app_id WHERE b.active AND a.enabled AND `+holdsScope+` AND `+condition+` ORDER BY b.id`, args...)
	if len(found) == 0 || apps.Disabled(q)[apps.External] {
		return nil
	}
	return found
}

// Hash is the name that an app gives the bot at one of its routes.
func Hash(appID, route string) string {
	return fmt.Sprintf("%x", sha1.Sum([]byte(appID+"_"+route))) //nolint:gosec // see the import
}

// Message is a comment on its way to a bot.
type Message struct {
	BotID     int64
	UserID    string // of its author; empty for a guest
	ServerURL string // where the bot may send its answer, so never from a request's Host
	Body      []byte
}

// Sign adds Talk's signature of a message.
func (b *Bot) Sign(header http.Header, m Message) {
	random, signature := signaling.Sign(b.Secret, m.Body)
	header.Set("X-Nextcloud-Talk-Random", random)
	header.Set("X-Nextcloud-Talk-Signature", signature)
	header.Set("X-Nextcloud-Talk-Backend", strings.TrimSuffix(m.ServerURL, "/")+"/")
}

// HasSigned checks the signature of an answer's text.
func (b *Bot) HasSigned(header http.Header, text string) bool {
	random := header.Get("X-Nextcloud-Talk-Bot-Random")
	return len(random) >= signaling.MinRandomLength && signaling.Verify(b.Secret, random, header.Get("X-Nextcloud-Talk-Bot-Signature"), []byte(text))
}

// Host is the apps behind the bots.
type Host interface {
	// Allow lets an app act for a user who has addressed its bot.
	Allow(q *database.Queries, appID, userID string)
	// Deliver never waits.
	Deliver(Message)
}
