// Package provisioning is the module PROVISIONING: users, groups, subadmins and apps.
package provisioning

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"slices"

	"switchboard/internal/account"
	"switchboard/internal/activity"
	"switchboard/internal/database"
	"switchboard/internal/files"
	"switchboard/ocs"
)

// Config is what the module needs.
type Config struct {
	DB       *database.DB
	Accounts *account.Accounts
	Files    *files.Store
	// Modules are the others, which admins can switch off.
	Modules  []ocs.Module
	External ExternalApps
	// Forget removes what other parts keep of a disabled user who is about to be deleted.
	Forget func(ctx context.Context, userID string) error
}

type module struct {
	Config
	apps []ocs.App
}

type role int

const (
	anyUser role = iota
	subadmin
	admin
)

// Codes of Nextcloud's that mean the same on every route.
const (
	codeNotYours = 997
	codeNotFound = 998
)

// call is one request, with what its caller may manage.
type call struct {
	*module
	*ocs.Request
	q       *database.Queries
	isAdmin bool
	managed []string // groups
	hash    string   // of the password in the request
}

type action func(*call) (ocs.Reply, error)

// Module returns the routes.
func Module(config Config) ocs.Module {
	self := ocs.App{ID: "provisioning_api", Name: "Provisioning API", Description: "Manages users, groups and apps", Essential: true}
	m := &module{config, []ocs.App{self}}
	for _, other := range config.Modules {
		if other.App.ID != "" {
			m.apps = append(m.apps, other.App)
		}
	}
	route := func(pattern string, who role, act action) ocs.Route {
		return ocs.Route{Pattern: pattern, Handle: func(r *ocs.Request) (ocs.Reply, error) { return m.perform(r, who, "", act) }}
	}
	draft := func(r ocs.Route) ocs.Route {
		r.Draft = true
		return r
	}
	const user, group = " /cloud/users/{id}", " /cloud/groups/{groupid}"
	routes := []ocs.Route{
		{Pattern: "POST /cloud/users", Handle: m.addUser, Draft: true},
		{Pattern: "PUT" + user, Handle: m.editUser, Draft: true},
		{Pattern: "DELETE" + user, Handle: m.deleteUser, Draft: true},
		draft(route("GET /cloud/users", subadmin, (*call).listUsers)),
		draft(route("GET"+user, anyUser, (*call).getUser)),
		route("PUT"+user+"/enable", subadmin, func(c *call) (ocs.Reply, error) { return c.setEnabled(true) }),
		route("PUT"+user+"/disable", subadmin, func(c *call) (ocs.Reply, error) { return c.setEnabled(false) }),
		draft(route("GET"+user+"/groups", anyUser, (*call).listMemberships)),
		draft(route("POST"+user+"/groups", subadmin, (*call).addMembership)),
		draft(route("DELETE"+user+"/groups", subadmin, (*call).removeMembership)),

		draft(route("GET /cloud/groups", subadmin, (*call).listGroups)),
		route("GET /cloud/groups/details", subadmin, (*call).describeGroups),
		draft(route("POST /cloud/groups", admin, (*call).addGroup)),
		draft(route("GET"+group, subadmin, (*call).listMembers)),
		route("GET"+group+"/users", subadmin, (*call).listMembers),
		route("PUT"+group, admin, (*call).renameGroup),
		draft(route("DELETE"+group, admin, (*call).deleteGroup)),
		draft(route("GET"+group+"/subadmins", admin, (*call).listSubadmins)),
	}
	for _, spelling := range []string{"/subadmins", "/subadmin"} {
		routes = append(routes, draft(route("GET"+user+spelling, admin, (*call).listManaged)),
			draft(route("POST"+user+spelling, admin, (*call).addSubadmin)), draft(route("DELETE"+user+spelling, admin, (*call).removeSubadmin)))
	}
	routes = slices.Concat(ocs.Scoped(ocs.ScopeUserInfo, routes...), ocs.Scoped(ocs.ScopeSystem,
		draft(route("GET /cloud/apps", admin, (*call).listApps)),
		draft(route("GET /cloud/apps/{id}", admin, (*call).getApp)),
		ocs.Route{Pattern: "POST /cloud/apps/{id}", Handle: m.switchApp((*call).enableApp, true), Draft: true},
		ocs.Route{Pattern: "DELETE /cloud/apps/{id}", Handle: m.switchApp((*call).disableApp, false), Draft: true},
	), []ocs.Route{route("GET /cloud/user", anyUser, (*call).getSelf), route("GET /cloud/user/fields", anyUser, (*call).listFields)})
	const root = "/ocs/v2.php/cloud/"
	return ocs.Module{App: self, Routes: routes, Services: map[string]map[string]string{"PROVISIONING": {"user": root + "users", "groups": root + "groups", "apps": root + "apps"}}}
}

// perform lets writes take turns and checks the role within them, so two admins cannot remove each other.
func (m *module) perform(r *ocs.Request, who role, hash string, act action) (reply ocs.Reply, err error) {
	run := m.DB.Write
	if r.IsRead() {
		run = m.DB.Read
	}
	err = run(r.Context(), func(q *database.Queries) (err error) {
		q.Exec(q.Locking(`SELECT id FROM user_groups WHERE id = $1`), account.Admin)
		c, caller := &call{module: m, Request: r, q: q, hash: hash}, account.Find(q, r.Login.ID)
		if caller == nil || caller.Epoch != r.Login.Epoch { // revoked while the request waited
			return account.ErrWrong
		}
		c.isAdmin, c.managed = c.inGroup(caller.ID, account.Admin), c.managedBy(caller.ID)
		if !c.isAdmin && (who == admin || (who == subadmin && len(c.managed) == 0)) {
			return &ocs.Error{Code: http.StatusForbidden, DraftCode: http.StatusUnauthorized, Message: "This is for administrators."}
		}
		reply, err = act(c)
		return err
	})
	return reply, err
}

// fail takes Nextcloud's code and the draft's.
func fail(code, draftCode int, format string, args ...any) (ocs.Reply, error) {
	return ocs.Reply{}, &ocs.Error{Code: code, DraftCode: draftCode, Message: fmt.Sprintf(format, args...)}
}

func created() (ocs.Reply, error) { return ocs.Reply{DraftCode: http.StatusCreated}, nil }

func deleted() (ocs.Reply, error) { return ocs.Reply{DraftCode: http.StatusNoContent}, nil }

// alreadyGone is a success to the draft, and an error to Nextcloud.
func (c *call) alreadyGone(code int, message string) (ocs.Reply, error) {
	if c.IsDraft() {
		return deleted()
	}
	return fail(code, 0, "%s", message)
}

func (c *call) inGroup(userID, group string) bool {
	return slices.Contains(account.GroupsOf(c.q, userID), group)
}

func (c *call) managedBy(userID string) []string {
	return database.Values[string](c.q, `SELECT group_id FROM subadmins WHERE user_id = $1 ORDER BY group_id`, userID)
}

func (c *call) managesGroup(group string) bool { return c.isAdmin || slices.Contains(c.managed, group) }

// manages never lets a subadmin at an admin.
func (c *call) manages(user *account.User) bool {
	groups := account.GroupsOf(c.q, user.ID)
	return c.isAdmin || (!slices.Contains(groups, account.Admin) && slices.ContainsFunc(groups, c.managesGroup))
}

func (c *call) isSelf(user *account.User) bool { return user.ID == c.Login.ID }

// page returns the arguments of a search: a LIKE pattern, the limit and the offset.
func (c *call) page() ([]any, error) {
	limit, err := c.Int("limit", -1)
	if limit < 0 {
		limit = math.MaxInt32
	}
	offset, offsetErr := c.Int("offset", 0)
	if err == nil {
		err = offsetErr
	}
	return []any{account.Containing(c.String("search")), limit, max(offset, 0)}, err
}

func (c *call) record(user *account.User, kind, what string) {
	who := c.Login.DisplayName
	if c.isSelf(user) {
		who = "You"
	}
	activity.Record(c.q, activity.Event{User: user.ID, Actor: c.Login.ID, App: "settings", Type: kind, Subject: who + " " + what, Time: c.Files.Within(c.q).Now})
}

// list keeps an empty one from becoming null.
func list(items []string) []string { return append([]string{}, items...) }
