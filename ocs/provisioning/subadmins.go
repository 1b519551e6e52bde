package provisioning

import (
	"net/http"
	"slices"

	"switchboard/internal/account"
	"switchboard/internal/database"
	"switchboard/ocs"
)

func (c *call) listSubadmins() (ocs.Reply, error) {
	if c.group() == "" {
		return fail(101, http.StatusNotFound, "There is no such group.")
	}
	users := list(database.Values[string](c.q, `SELECT user_id FROM subadmins WHERE group_id = $1 ORDER BY user_id`, c.group()))
	if c.IsDraft() {
		return ocs.Reply{Data: map[string]any{"users": users}}, nil
	}
	return ocs.Reply{Data: users}, nil
}

func (c *call) listManaged() (ocs.Reply, error) {
	user, err := c.reachable(101)
	if err != nil {
		return ocs.Reply{}, err
	}
	return ocs.Reply{Data: list(c.managedBy(user.ID))}, nil
}

func (c *call) appoint(user *account.User, group string) {
	c.q.Exec(`INSERT INTO subadmins (user_id, group_id) VALUES ($1, $2) ON CONFLICT DO NOTHING`, user.ID, group)
}

func (c *call) addSubadmin() (ocs.Reply, error) {
	user, err := c.reachable(101)
	switch {
	case err != nil:
		return ocs.Reply{}, err
	case c.group() == "":
		return fail(102, http.StatusNotFound, "There is no such group.")
	case c.group() == account.Admin:
		return fail(103, http.StatusInternalServerError, "The group admin cannot have subadmins.")
	}
	c.appoint(user, c.group())
	return created()
}

func (c *call) removeSubadmin() (ocs.Reply, error) {
	user, group := account.Find(c.q, c.String("id")), c.group()
	if user == nil || group == "" {
		return c.alreadyGone(101, "There is no such user or group.")
	} else if !slices.Contains(c.managedBy(user.ID), group) {
		return c.alreadyGone(102, "The user is no subadmin of this group.")
	}
	c.q.Exec(`DELETE FROM subadmins WHERE user_id = $1 AND group_id = $2`, user.ID, group)
	return deleted()
}
