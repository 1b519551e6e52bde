// Package activity records what has happened to a user's files, shares and account.
package activity

import "switchboard/internal/database"

// Event is one line of a user's feed.
type Event struct {
	ID        int64
	User      string // whose feed it is in
	Actor     string // empty if it was no user
	App, Type string
	Subject   string
	Path      string // in User's tree
	FileID    int64
	Time      int64
}

// Select is the start of a query whose rows fit Fields.
const Select = `SELECT id, user_id, actor, app, type, subject, path, file_id, created FROM activities `

// Fields lists where Select's columns go.
func (e *Event) Fields() []any {
	return []any{&e.ID, &e.User, &e.Actor, &e.App, &e.Type, &e.Subject, &e.Path, &e.FileID, &e.Time}
}

// Record adds an event within the transaction that brings it about.
func Record(q *database.Queries, e Event) {
	q.Exec(`INSERT INTO activities (user_id, actor, app, type, subject, path, file_id, created) VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		e.User, e.Actor, e.App, e.Type, e.Subject, e.Path, e.FileID, e.Time)
}
