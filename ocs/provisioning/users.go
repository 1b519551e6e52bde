package provisioning

import (
	"cmp"
	"errors"
	"math"
	"net/http"
	"slices"

	"switchboard/internal/account"
	"switchboard/internal/database"
	"switchboard/ocs"
)

func (c *call) listUsers() (ocs.Reply, error) {
	args, err := c.page()
	const matching = `SELECT id FROM users u WHERE (folded_id LIKE $1 ESCAPE '!' OR folded_name LIKE $1 ESCAPE '!') `
	query := matching
	if !c.isAdmin {
		query += `AND id IN (SELECT m.user_id FROM group_members m JOIN subadmins s ON s.group_id = m.group_id WHERE s.user_id = $4) `
		args = append(args, c.Login.ID)
	}
	return ocs.Reply{Data: map[string]any{"users": list(database.Values[string](c.q, query+`ORDER BY folded_id LIMIT $2 OFFSET $3`, args...))}}, err
}

// reachable returns the user in the path, if that is the caller or one whom they manage.
// Only admins and subadmins learn whether others exist.
func (c *call) reachable(unknownCode int) (*account.User, error) {
	user := account.Find(c.q, c.String("id"))
	switch {
	case user != nil && (c.isSelf(user) || c.manages(user)):
		return user, nil
	case user == nil && (c.isAdmin || len(c.managed) > 0):
		return nil, &ocs.Error{Code: unknownCode, DraftCode: http.StatusNotFound, Message: "There is no such user."}
	}
	return nil, ocs.Errorf(codeNotYours, "You do not manage this user.")
}

func (c *call) getUser() (ocs.Reply, error) {
	user, err := c.reachable(http.StatusNotFound)
	if err != nil {
		return ocs.Reply{}, err
	}
	return ocs.Reply{Data: c.describe(user)}, nil
}

func (c *call) getSelf() (ocs.Reply, error) {
	self := c.describe(c.Login.User)
	self["display-name"] = c.Login.DisplayName
	return ocs.Reply{Data: self}, nil
}

func (c *call) describe(user *account.User) map[string]any {
	used, quota := c.Files.Within(c.q).Usage(user.ID)
	free := max(0, quota-used)
	if quota < 0 {
		free, quota = c.Files.DiskFree(), -3 // Nextcloud's word for none
	}
	view := map[string]any{
		"id": user.ID, "displayname": user.DisplayName, "enabled": user.Enabled, "lastLogin": 0,
		"groups": list(account.GroupsOf(c.q, user.ID)), "subadmin": list(c.managedBy(user.ID)),
		"quota":   map[string]any{"free": free, "used": used, "total": free + used, "quota": quota, "relative": int(math.Round(100 * float64(used) / float64(max(free+used, 1))))},
		"backend": "Database", "backendCapabilities": map[string]bool{"setDisplayName": true, "setPassword": true},
		"additional_mail": []string{}, "notify_email": "", "profile_enabled": false,
	}
	for _, field := range profileFields() {
		view[field] = ""
	}
	for _, pair := range database.All(c.q, func(p *[2]string) []any { return []any{&p[0], &p[1]} }, `SELECT field, value FROM profiles WHERE user_id = $1`, user.ID) {
		view[pair[0]] = pair[1]
	}
	return view
}

// hashFor hashes outside the transaction, but only for a caller who gets as far as needing it.
func (m *module) hashFor(r *ocs.Request, who role, password string, refusedCode int) (string, error) {
	if _, err := m.perform(r, who, "", func(*call) (ocs.Reply, error) { return ocs.Reply{}, nil }); err != nil {
		return "", err
	}
	hash, err := m.Accounts.HashNew(r.Context(), password)
	if errors.Is(err, account.ErrPolicy) {
		_, err = fail(refusedCode, http.StatusBadRequest, "The password is refused: %v.", err)
	}
	return hash, err
}

func (m *module) addUser(r *ocs.Request) (ocs.Reply, error) {
	code := 107
	if r.String("password") == "" {
		code = 108 // this server sends no mail
	}
	hash, err := m.hashFor(r, subadmin, r.String("password"), code)
	if err != nil {
		return ocs.Reply{}, err
	}
	return m.perform(r, subadmin, hash, (*call).insertUser)
}

func (c *call) insertUser() (ocs.Reply, error) {
	groups, led := c.Strings("groups"), c.Strings("subadmin")
	for _, name := range slices.Concat(groups, led) {
		switch group := account.FindGroup(c.q, name); {
		case group == "":
			return fail(104, http.StatusBadRequest, "There is no group %q.", name)
		case !c.managesGroup(group), slices.Contains(led, name) && (!c.isAdmin || group == account.Admin):
			return fail(105, http.StatusBadRequest, "You cannot grant that in the group %q.", name)
		}
	}
	if !c.isAdmin && len(groups) == 0 {
		return fail(106, http.StatusBadRequest, "A subadmin must name one of their groups.")
	}
	err := account.Insert(c.q, account.NewUser{ID: c.String("userid"), DisplayName: cmp.Or(c.String("displayName"), c.String("displayname")), Groups: groups}, c.hash)
	user := account.Find(c.q, c.String("userid"))
	if errors.Is(err, account.ErrExists) {
		return fail(102, http.StatusConflict, "A user of that name exists already.")
	} else if err != nil || user == nil {
		return fail(101, http.StatusBadRequest, "The user cannot be made: %v.", err)
	}
	for _, name := range led {
		c.appoint(user, account.FindGroup(c.q, name))
	}
	for _, key := range []string{"email", "quota", "language"} {
		if value := c.String(key); value != "" {
			if err := c.setField(user, key, value); err != nil {
				return fail(101, http.StatusBadRequest, "The user cannot be made: %v.", err)
			}
		}
	}
	c.record(user, "account_created", "created your account")
	return ocs.Reply{Data: map[string]string{"id": user.ID}, DraftCode: http.StatusCreated}, nil
}

func (c *call) setEnabled(enabled bool) (ocs.Reply, error) {
	switch user := account.Find(c.q, c.String("id")); {
	case user == nil || c.isSelf(user):
		return fail(101, 0, "There is no such user, or it is you.")
	case !c.manages(user):
		return fail(codeNotFound, 0, "You do not manage this user.")
	default:
		account.SetEnabled(c.q, user, enabled)
		return ocs.Reply{}, nil
	}
}

// deleteUser locks the user out first. If a later step fails, the call can be repeated.
func (m *module) deleteUser(r *ocs.Request) (ocs.Reply, error) {
	var doomed string
	reply, err := m.perform(r, subadmin, "", func(c *call) (ocs.Reply, error) {
		switch user := account.Find(c.q, c.String("id")); {
		case user == nil:
			return c.alreadyGone(codeNotFound, "There is no such user.")
		case c.isSelf(user):
			return fail(101, http.StatusForbidden, "You cannot delete yourself.")
		case !c.manages(user):
			return fail(codeNotFound, http.StatusUnauthorized, "You do not manage this user.")
		default:
			doomed = user.ID
			account.SetEnabled(c.q, user, false)
			return deleted()
		}
	})
	if err != nil || doomed == "" {
		return reply, err
	}
	if err := m.Forget(r.Context(), doomed); err != nil {
		return reply, err
	}
	return reply, m.DB.Write(r.Context(), func(q *database.Queries) error {
		m.Files.Within(q).Lock().ForgetUser(doomed)
		q.Exec(`DELETE FROM users WHERE id = $1`, doomed)
		return nil
	})
}
