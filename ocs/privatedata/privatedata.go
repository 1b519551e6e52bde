// Package privatedata is the module PRIVATE_DATA: each user's own key-value stores.
package privatedata

import (
	"net/http"

	"switchboard/internal/database"
	"switchboard/ocs"
)

const (
	maxNameBytes  = 255
	maxEntries    = 10_000   // per user
	maxCharacters = 16 << 20 // of all their values
)

type module struct{ db *database.DB }

// Module returns the routes.
func Module(db *database.DB) ocs.Module {
	m := module{db}
	const root = "/ocs/v2.php/privatedata/"
	return ocs.Module{
		App: ocs.App{ID: "privatedata", Name: "Private data", Description: "Key-value stores for each user's apps"},
		Routes: []ocs.Route{
			{Pattern: "POST /privatedata/setattribute/{store}/{key}", Handle: m.set, Draft: true},
			{Pattern: "GET /privatedata/getattribute", Handle: m.get},
			{Pattern: "GET /privatedata/getattribute/{store}", Handle: m.get, Draft: true},
			{Pattern: "GET /privatedata/getattribute/{store}/{key}", Handle: m.get, Draft: true},
			{Pattern: "POST /privatedata/deleteattribute/{store}/{key}", Handle: m.remove, Draft: true},
		},
		Services: map[string]map[string]string{"PRIVATE_DATA": {"store": root + "setattribute", "read": root + "getattribute", "delete": root + "deleteattribute"}},
	}
}

func (m module) set(r *ocs.Request) (ocs.Reply, error) {
	if max(len(r.String("store")), len(r.String("key"))) > maxNameBytes {
		return ocs.Reply{}, ocs.Errorf(http.StatusBadRequest, "A store's or a key's name may have at most %d bytes.", maxNameBytes)
	}
	return ocs.Reply{}, m.db.Write(r.Context(), func(q *database.Queries) error {
		q.Exec(`INSERT INTO private_data (user_id, store, name, value) VALUES ($1, $2, $3, $4) ON CONFLICT (user_id, store, name) DO UPDATE SET value = $4`,
			r.Login.ID, r.String("store"), r.String("key"), r.String("value"))
		if database.Value[bool](q, `SELECT count(*) > $2 OR sum(length(value)) > $3 FROM private_data WHERE user_id = $1`, r.Login.ID, maxEntries, maxCharacters) {
			return ocs.Errorf(http.StatusInsufficientStorage, "A user may keep %d values, of %d characters in all.", maxEntries, maxCharacters)
		}
		return nil
	})
}

type entry struct {
	Key   string `json:"key"`
	App   string `json:"app"`
	Value string `json:"value"`
}

func (m module) get(r *ocs.Request) (ocs.Reply, error) {
	entries := []*entry{}
	err := m.db.Read(r.Context(), func(q *database.Queries) error {
		entries = append(entries, database.All(q, func(e *entry) []any { return []any{&e.Key, &e.App, &e.Value} },
			`SELECT name, store, value FROM private_data WHERE user_id = $1 AND $2 IN ('', store) AND $3 IN ('', name) ORDER BY store, name`,
			r.Login.ID, r.String("store"), r.String("key"))...)
		return nil
	})
	return ocs.Reply{Data: entries}, err
}

func (m module) remove(r *ocs.Request) (ocs.Reply, error) {
	return ocs.Reply{}, m.db.Write(r.Context(), func(q *database.Queries) error {
		q.Exec(`DELETE FROM private_data WHERE user_id = $1 AND store = $2 AND name = $3`, r.Login.ID, r.String("store"), r.String("key"))
		return nil
	})
}
