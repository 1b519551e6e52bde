package exapp

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"

	"switchboard/internal/database"
	"switchboard/ocs"
)

const (
	maxKeyBytes = 255
	// These hold for one app, and again for each user. One request can read it all.
	maxValues     = 10_000
	maxValueBytes = 16 << 20
)

// values is an app's configuration, or what it keeps for each user.
type values struct {
	*Service
	perUser bool
}

type value struct {
	Key   string `json:"configkey"`
	Value string `json:"configvalue"`
}

func (v values) run(r *ocs.Request, run runner, work func(q *database.Queries, owner string) (any, error)) (reply ocs.Reply, err error) {
	var owner string
	if v.perUser {
		if r.Login == nil {
			return badRequest("A preference is that of the user whom the request names, and it names none.")
		}
		owner = r.Login.ID
	}
	err = run(r.Context(), func(q *database.Queries) (err error) {
		reply.Data, err = work(q, owner)
		return err
	})
	return reply, err
}

type runner func(context.Context, func(*database.Queries) error) error

// givenValue keeps a JSON list whole, which would otherwise count as several values.
func givenValue(r *ocs.Request) string {
	var body struct{ ConfigValue json.RawMessage }
	if json.Unmarshal(r.Body, &body) == nil && bytes.HasPrefix(body.ConfigValue, []byte("[")) {
		return string(body.ConfigValue)
	}
	return r.String("configValue")
}

func setValue(q *database.Queries, appID, owner, key, text string, sensitive bool) (id int64) {
	return database.Value[int64](q, `INSERT INTO exapp_values (app_id, owner, user_id, name, value, sensitive) VALUES ($1, $2, NULLIF($2, ''), $3, $4, $5)
		ON CONFLICT (app_id, owner, name) DO UPDATE SET value = $4, sensitive = $5 RETURNING id`, appID, owner, key, text, sensitive)
}

func (v values) set(r *ocs.Request) (ocs.Reply, error) {
	key, text := r.String("configKey"), givenValue(r)
	if key == "" || len(key) > maxKeyBytes {
		return badRequest(`"configKey" needs 1 to %d bytes.`, maxKeyBytes)
	}
	return v.run(r, v.db.Write, func(q *database.Queries, owner string) (any, error) {
		sensitive, err := r.Bool("sensitive", database.Value[bool](q, `SELECT sensitive FROM exapp_values WHERE app_id = $1 AND owner = $2 AND name = $3`, r.App.ID, owner, key))
		stored := map[string]any{"id": setValue(q, r.App.ID, owner, key, text, sensitive), "appid": r.App.ID, "configkey": key, "configvalue": text, "sensitive": 0}
		if sensitive {
			stored["sensitive"] = 1
		}
		if database.Value[int](q, `SELECT count(*) FROM exapp_values WHERE app_id = $1 AND owner = $2`, r.App.ID, owner) > maxValues {
			return nil, ocs.Errorf(http.StatusBadRequest, "There are %d keys already.", maxValues)
		}
		if database.Value[int](q, `SELECT CAST(sum(octet_length(value)) AS BIGINT) FROM exapp_values WHERE app_id = $1 AND owner = $2`, r.App.ID, owner) > maxValueBytes {
			return nil, ocs.Errorf(http.StatusBadRequest, "All values together may have %d MiB.", maxValueBytes>>20)
		}
		return stored, err
	})
}

func (v values) get(r *ocs.Request) (ocs.Reply, error) {
	return v.run(r, v.db.Read, func(q *database.Queries, owner string) (any, error) {
		return append([]*value{}, database.All(q, func(v *value) []any { return []any{&v.Key, &v.Value} },
			`SELECT name, value FROM exapp_values WHERE app_id = $1 AND owner = $2 AND name`+q.InTexts("$3")+` ORDER BY id`,
			r.App.ID, owner, database.List(r.Strings("configKeys")))...), nil
	})
}

func (v values) remove(r *ocs.Request) (ocs.Reply, error) {
	return v.run(r, v.db.Write, func(q *database.Queries, owner string) (any, error) {
		removed := database.Values[int64](q, `DELETE FROM exapp_values WHERE app_id = $1 AND owner = $2 AND name`+q.InTexts("$3")+` RETURNING id`,
			r.App.ID, owner, database.List(r.Strings("configKeys")))
		if removed == nil {
			return nil, ocs.Errorf(http.StatusNotFound, "None of these keys is set.")
		}
		return len(removed), nil
	})
}
