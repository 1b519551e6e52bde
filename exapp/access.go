package exapp

import (
	"net/http"

	"switchboard/internal/database"
	"switchboard/ocs"
)

// Allow implements bot.Host.
func (*Service) Allow(q *database.Queries, appID, userID string) {
	q.Exec(`INSERT INTO exapp_users (app_id, user_id) SELECT id, $2 FROM exapps WHERE id = $1`+q.Keeping("exapps")+` ON CONFLICT DO NOTHING`, appID, userID)
}

// listAccess keeps a disabled app in the list while it has the user's grant.
func (s *Service) listAccess(r *ocs.Request) (ocs.Reply, error) {
	list := []any{}
	err := s.db.Read(r.Context(), func(q *database.Queries) error {
		for _, app := range allApps(q) {
			if granted := mayActFor(q, app, r.Login.ID); app.Enabled || (granted && !app.System) {
				list = append(list, map[string]any{"id": app.ID, "name": app.Name, "scopes": app.Scopes(), "system": app.System, "granted": granted})
			}
		}
		return nil
	})
	return ocs.Reply{Data: list}, err
}

func (s *Service) grantAccess(r *ocs.Request) (ocs.Reply, error) {
	return ocs.Reply{}, asRefusal(s.change(r.Context(), r.String("appid"), func(q *database.Queries, app *App) error {
		s.Allow(q, app.ID, r.Login.ID)
		return nil
	}))
}

func (s *Service) withdrawAccess(r *ocs.Request) (ocs.Reply, error) {
	return ocs.Reply{}, asRefusal(s.change(r.Context(), r.String("appid"), func(q *database.Queries, app *App) error {
		if app.System {
			return ocs.Errorf(http.StatusForbidden, "A system app acts for everyone; only an administrator can disable it.")
		}
		q.Exec(`DELETE FROM exapp_users WHERE app_id = $1 AND user_id = $2`, app.ID, r.Login.ID)
		// Or their next word in a conversation to which they added its bot would grant it again.
		q.Exec(`UPDATE room_bots SET added_by = NULL WHERE added_by = $2 AND bot_id IN (SELECT id FROM bots WHERE app_id = $1)`, app.ID, r.Login.ID)
		return nil
	}))
}
