package provisioning

import (
	"net/http"
	"slices"

	"switchboard/internal/apps"
	"switchboard/ocs"
)

func (c *call) listApps() (ocs.Reply, error) {
	filter, off, ids := c.String("filter"), apps.Disabled(c.q), []string{}
	if filter != "" && filter != "enabled" && filter != "disabled" {
		return fail(101, http.StatusBadRequest, `"filter" must be enabled or disabled.`)
	}
	for _, app := range c.apps {
		if filter == "" || off[app.ID] == (filter == "disabled") {
			ids = append(ids, app.ID)
		}
	}
	slices.Sort(ids)
	return ocs.Reply{Data: map[string]any{"apps": ids}}, nil
}

func (c *call) app() (ocs.App, error) {
	if at := slices.IndexFunc(c.apps, func(app ocs.App) bool { return app.ID == c.String("id") }); at >= 0 {
		return c.apps[at], nil
	}
	return ocs.App{}, ocs.Errorf(codeNotFound, "There is no such app.")
}

func (c *call) getApp() (ocs.Reply, error) {
	app, err := c.app()
	return ocs.Reply{Data: app}, err
}

func (c *call) enableApp() (ocs.Reply, error) {
	app, err := c.app()
	if apps.SetEnabled(c.q, app.ID, true); apps.Disabled(c.q)[app.ID] {
		return fail(101, http.StatusBadRequest, "Enable the app that it needs first: %s needs %s, which needs %s.", apps.Federation, apps.Sharing, apps.Files)
	}
	return ocs.Reply{}, err
}

func (c *call) disableApp() (ocs.Reply, error) {
	if app, _ := c.app(); app.Essential {
		return fail(101, http.StatusBadRequest, "Without this app, none could be enabled again.")
	} else if app.ID != "" {
		apps.SetEnabled(c.q, app.ID, false)
	}
	return deleted()
}
