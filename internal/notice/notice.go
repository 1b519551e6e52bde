// Package notice is how any part of the built-in backend describes a
// notification, without knowing how it is kept or pushed.
package notice

import "switchboard/internal/database"

// Object is what a notification is about.
type Object struct{ App, Type, ID string }

// Notification is one piece of news.
type Notification struct {
	Object
	// Position orders the news of one object, as a chat message's id does.
	Position         int64
	Subject, Message Text
	// Link is a URL, or a path below the server's.
	Link string
}

// Selection is some of an object's notifications.
type Selection struct {
	Object        // without a Type, of any type
	UserID string // empty for everyone's
	UpTo   int64  // the last position; zero for all
}

// Notifier works within the transaction that brings the news about.
type Notifier interface {
	// Notify returns the ids of the notifications, in no order. It passes over disabled users.
	Notify(q *database.Queries, n Notification, userIDs ...string) []int64
	// Waiting reports whether Withdraw would find any.
	Waiting(q *database.Queries, which Selection) bool
	// Withdraw removes notifications, also from devices.
	Withdraw(q *database.Queries, which Selection)
}
