package main

import (
	"context"
	"crypto/rand"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"time"

	"switchboard/config"
	"switchboard/internal/account"
	"switchboard/internal/clock"
	"switchboard/internal/database"
	"switchboard/internal/files"
	"switchboard/ocs"
	"switchboard/ocs/activity"
	"switchboard/ocs/dav"
	"switchboard/ocs/login"
	"switchboard/ocs/privatedata"
	"switchboard/ocs/provisioning"
	"switchboard/ocs/sharing"
)

const collectInterval = 10 * time.Second

// serveModules returns the routes of all OCS modules, and starts their background work.
func (b *builtin) serveModules(ctx context.Context, settings *config.Config, accounts *account.Accounts, log *slog.Logger) (*http.ServeMux, error) {
	wanted := settings.Builtin
	instance, err := b.db.Secret(ctx, "instance id", "oc"+strings.ToLower(rand.Text()[:10]))
	if err != nil {
		return nil, err
	}
	store, err := files.Open(b.db, wanted.Data, nil)
	if err != nil {
		return nil, &config.Problem{Where: wanted.Where, What: "files cannot be kept: " + err.Error(), Cure: database.Config{}.Cure(err)}
	}
	shares := sharing.New(sharing.Config{Accounts: accounts, Files: store, Notifier: b.push, Peers: wanted.Peers, RootCAs: settings.RootCAs, Log: log})
	modules := append(shares.Modules(), login.Module(accounts), b.talk.Module(), dav.Module(), privatedata.Module(b.db), activity.Module(b.db))
	modules = append(append(modules, b.push.Modules()...), b.exapps.Module())
	modules = append(modules, provisioning.Module(provisioning.Config{
		DB: b.db, Accounts: accounts, Files: store, Modules: modules, External: b.exapps, Forget: b.talk.ForgetUser,
	}))
	api := ocs.New(ocs.Config{DB: b.db, Accounts: accounts, URL: wanted.URL, Apps: b.exapps, Log: log}, modules...)
	routes := http.NewServeMux()
	api.Register(routes)
	login.RegisterFlow(routes, api, accounts, log)
	dav.Register(routes, dav.Config{Server: api, Accounts: accounts, Files: store, Peers: shares, Instance: instance, Log: log})

	ctx, cancel := context.WithCancel(ctx)
	var collecting sync.WaitGroup
	collecting.Go(func() {
		for ; ctx.Err() == nil; clock.Sleep(ctx, clock.OrSystem(nil), collectInterval) {
			if err := store.Collect(ctx); err != nil && ctx.Err() == nil {
				log.Warn("background work failed", "work", "removing deleted files", "problem", err)
			}
		}
	})
	b.stopWork = func() {
		cancel()
		b.talk.Close()
		shares.Close()
		b.push.Close()
		b.exapps.Close()
		collecting.Wait()
	}
	return routes, nil
}
