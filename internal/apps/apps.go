// Package apps keeps which parts of the built-in backend an admin has switched off.
package apps

import (
	"slices"
	"strings"

	"switchboard/internal/database"
)

// The apps that others depend on.
const (
	External      = "app_api"
	Notifications = "notifications"
	Files         = "files"
	Sharing       = "files_sharing"
	Federation    = "federatedfilesharing"
)

// IsReserved reports an id that a built-in app has, or whose notifications count as Talk's.
func IsReserved(id string) bool {
	return slices.Contains([]string{
		External, Notifications, Files, Sharing, Federation, "app_ecosystem_v2", "activity", "privatedata", "provisioning_api", "core", "settings",
		"spreed", "talk", "admin_notifications", "admin_notification_talk",
	}, strings.ToLower(id))
}

// Disabled returns the ids of those that are off.
func Disabled(q *database.Queries) map[string]bool {
	off := map[string]bool{}
	for _, id := range database.Values[string](q, `SELECT id FROM disabled_apps`) {
		off[id] = true
	}
	off[Sharing] = off[Sharing] || off[Files]
	off[Federation] = off[Federation] || off[Sharing]
	return off
}

// SetEnabled switches an app.
func SetEnabled(q *database.Queries, id string, enabled bool) {
	if enabled {
		q.Exec(`DELETE FROM disabled_apps WHERE id = $1`, id)
	} else {
		q.Exec(`INSERT INTO disabled_apps (id) VALUES ($1) ON CONFLICT DO NOTHING`, id)
	}
}
