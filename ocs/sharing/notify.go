package sharing

import (
	"fmt"

	"switchboard/internal/account"
	"switchboard/internal/apps"
	"switchboard/internal/files"
	"switchboard/internal/notice"
)

func aboutShare(share *files.Share) notice.Object {
	return notice.Object{App: apps.Sharing, Type: "share", ID: fmt.Sprint(share.ID)}
}

func aboutRemote(id int64) notice.Object {
	return notice.Object{App: apps.Sharing, Type: "remote_share", ID: fmt.Sprint(id)}
}

// recipients returns the users of this server whom a share is for, without the caller.
func (c *call) recipients(share *files.Share) (ids []string) {
	switch share.Type {
	case files.ToUser:
		return []string{share.Recipient}
	case files.ToGroup:
		for _, member := range account.Members(c.Q, share.Recipient) {
			if member.ID != c.r.Login.ID {
				ids = append(ids, member.ID)
			}
		}
	}
	return ids
}

func (c *call) notifyOfShare(share *files.Share, n *files.Node) {
	subject := notice.Text{Template: "{user} shared {share} with you", Parameters: map[string]notice.Parameter{
		"user": notice.Named("user", c.r.Login.ID, c.r.Login.DisplayName), "share": notice.Named("highlight", fmt.Sprint(share.ID), n.Name),
	}}
	if share.Type == files.ToGroup {
		subject.Template, subject.Parameters["group"] = "{user} shared {share} with {group}", notice.Named("user-group", share.Recipient, share.Recipient)
	}
	c.Notifier.Notify(c.Q, notice.Notification{Object: aboutShare(share), Subject: subject, Message: notice.Text{Template: share.Note}}, c.recipients(share)...)
}

func (c *call) notifyOfOffer(id int64, userID, from, name string) {
	c.Notifier.Notify(c.Q, notice.Notification{Object: aboutRemote(id), Subject: notice.Text{
		Template:   "{user} offered you {share}",
		Parameters: map[string]notice.Parameter{"user": notice.Named("highlight", from, from), "share": notice.Named("highlight", fmt.Sprint(id), name)},
	}}, userID)
}

// withdraw takes back one user's notification, or with no userID everyone's.
func (c *call) withdraw(about notice.Object, userID string) {
	c.Notifier.Withdraw(c.Q, notice.Selection{Object: about, UserID: userID})
}
