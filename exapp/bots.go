package exapp

import (
	"net/http"
	"regexp"
	"strings"

	"switchboard/internal/account"
	"switchboard/internal/bot"
	"switchboard/internal/database"
	"switchboard/ocs"
)

const (
	maxBotsPerApp   = 100
	maxDescription  = 4000
	botSecretLength = 64
)

var validRoute = regexp.MustCompile(`^[\w.~/-]{1,255}$`)

func (s *Service) registerBot(r *ocs.Request) (reply ocs.Reply, err error) {
	given, name, description := r.String("route"), strings.TrimSpace(r.String("name")), r.String("description")
	route := strings.TrimLeft(given, "/")
	switch {
	case !validRoute.MatchString(route):
		return badRequest(`"route" must be a path of the app, of letters, digits and _ . ~ / -.`)
	case name == "" || account.CheckDisplayName(name) != nil || len(description) > maxDescription:
		return badRequest(`"name" must be one line of 1 to 64 characters, and "description" may have %d bytes.`, maxDescription)
	}
	// Today's apps name a bot without its route's slash, and the first ones as they wrote it.
	id := bot.Hash(r.App.ID, route)
	if strings.Contains(r.HTTP.Pattern, formerID) {
		id = bot.Hash(r.App.ID, given)
	}
	err = s.db.Write(r.Context(), func(q *database.Queries) error {
		secret := database.Value[string](q, `INSERT INTO bots (app_id, route, name, description, secret, active) VALUES ($1, $2, $3, $4, $5, TRUE)
			ON CONFLICT (app_id, route) DO UPDATE SET name = $3, description = $4, active = TRUE RETURNING secret`,
			r.App.ID, route, name, description, account.NewToken()[:botSecretLength])
		if database.Value[int](q, `SELECT count(*) FROM bots WHERE app_id = $1 AND active`, r.App.ID) > maxBotsPerApp {
			return ocs.Errorf(http.StatusBadRequest, "An app may have %d bots.", maxBotsPerApp)
		}
		setValue(q, r.App.ID, "", id, secret, true) // where an app looks after its restart
		reply.Data = map[string]string{"id": id, "secret": secret}
		return nil
	})
	return reply, err
}

func (s *Service) unregisterBot(r *ocs.Request) (ocs.Reply, error) {
	return ocs.Reply{Data: true}, s.db.Write(r.Context(), func(q *database.Queries) error {
		if !database.Value[bool](q, `UPDATE bots SET active = FALSE WHERE app_id = $1 AND route = $2 AND active RETURNING TRUE`, r.App.ID, strings.TrimLeft(r.String("route"), "/")) {
			return ocs.Errorf(http.StatusNotFound, "The app has no bot at this route.")
		}
		return nil
	})
}
