package dav

import (
	"strings"

	"switchboard/internal/account"
	"switchboard/internal/files"
	"switchboard/ocs"
)

func (c *call) admitUser() (err error) {
	if err := c.Server.Authenticate(c.request, ocs.ScopeFiles); err != nil {
		return err
	}
	c.user = c.request.Login.ID
	c.root, c.names, err = c.locate(c.r.URL.Path)
	return err
}

func (c *call) admitToken() (err error) {
	token, password, _ := c.r.BasicAuth()
	if err := c.findShare(token); err != nil {
		return err
	}
	if c.share.Password != "" {
		if err := c.checkPassword(password); err != nil {
			return err
		}
	}
	c.root, c.names, err = c.locate(c.r.URL.Path)
	return err
}

func (c *call) findShare(token string) error {
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return account.ErrWrong
	}
	return c.Files.Read(c.r.Context(), func(t *files.Tx) error {
		for _, c.share = range t.Shares(`s.token = $1`, token) {
			if t.Granted(c.share) != 0 && (c.share.Type != files.ToPeer || c.Peers.Lists(c.share.Recipient)) {
				return nil
			}
		}
		return account.ErrWrong
	})
}

func (c *call) checkPassword(password string) error {
	if password == "" {
		return account.ErrWrong
	}
	return c.Accounts.Passwords.Check(c.r.Context(), c.request.Addr, "link "+c.share.Token, c.share.Password, password)
}
