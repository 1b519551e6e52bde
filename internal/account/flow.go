package account

import (
	"context"
	"errors"
	"net/netip"
	"time"

	"switchboard/internal/clientaddr"
	"switchboard/internal/database"
)

const (
	flowLifetime       = 20 * time.Minute
	maxFlowsPerNetwork = 100
)

// ErrNoFlow is returned for a login flow that is unknown, expired, or not at that step.
var ErrNoFlow = errors.New("no such login flow")

// StartFlow begins a login flow. The app keeps poll, and sends its user to a page named by flow.
func (a *Accounts) StartFlow(ctx context.Context, from netip.Addr, client string) (poll, flow string, err error) {
	poll, flow = NewToken(), NewToken()
	now, network := a.clock.Now(), clientaddr.Network(from).String()
	return poll, flow, a.db.Write(ctx, func(q *database.Queries) error {
		q.Exec(`DELETE FROM login_flows WHERE expires <= $1`, now.Unix())
		if database.Value[int](q, `SELECT count(*) FROM login_flows WHERE network = $1`, network) >= maxFlowsPerNetwork {
			return ErrThrottled
		}
		q.Exec(`INSERT INTO login_flows (poll_hash, flow_hash, client, network, expires) VALUES ($1, $2, $3, $4, $5)`,
			HashToken(poll), HashToken(flow), clientName(client), network, now.Add(flowLifetime).Unix())
		return nil
	})
}

// FlowClient returns the name of the app that waits for a grant.
func (a *Accounts) FlowClient(ctx context.Context, flow string) (client string, err error) {
	err = a.db.Read(ctx, func(q *database.Queries) error {
		found := database.Values[string](q, `SELECT client FROM login_flows WHERE flow_hash = $1 AND expires > $2 AND user_id IS NULL`,
			HashToken(flow), a.clock.Now().Unix())
		if len(found) == 0 {
			return ErrNoFlow
		}
		client = found[0]
		return nil
	})
	return client, err
}

// GrantFlow lets the app act as user.
func (a *Accounts) GrantFlow(ctx context.Context, flow string, user *User) error {
	return a.db.Write(ctx, func(q *database.Queries) error {
		if database.Value[string](q, `UPDATE login_flows SET user_id = $3, epoch = $4
			WHERE flow_hash = $1 AND expires > $2 AND user_id IS NULL RETURNING flow_hash`, HashToken(flow), a.clock.Now().Unix(), user.ID, user.Epoch) == "" {
			return ErrNoFlow
		}
		return nil
	})
}

// FinishFlow returns the app password of a granted flow, once.
func (a *Accounts) FinishFlow(ctx context.Context, poll string) (userID, appPassword string, err error) {
	err = a.db.Write(ctx, func(q *database.Queries) error {
		var client string
		user := database.One(q, func(u *User) []any { return []any{&u.ID, &u.Epoch, &client} },
			`DELETE FROM login_flows WHERE poll_hash = $1 AND expires > $2 AND epoch = (SELECT epoch FROM users WHERE id = user_id)
			RETURNING user_id, epoch, client`, HashToken(poll), a.clock.Now().Unix())
		if user == nil {
			return ErrNoFlow
		}
		userID, appPassword = user.ID, a.issue(q, user, AppPassword, client)
		return nil
	})
	return userID, appPassword, err
}
