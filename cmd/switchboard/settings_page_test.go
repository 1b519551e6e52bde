package main

import (
	"testing"

	"switchboard/exapp/appkit"
	. "switchboard/internal/testkit"
)

func TestPageManagesAppsUsersAndGroups(t *testing.T) {
	t.Parallel()
	s := newPageSite(t, directly)
	a := newExternalApp(t, s.url, "demo")
	if output, err := s.command("exapp", "register", a.manifest(`"scopes":{"required":["TALK_BOT"],"optional":["FILES"]}`)).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	Must(0, (&appkit.Bot{App: a.App, Route: "bot", Name: "<i>Helper"}).Switch(t.Context(), true))
	api, admin := NewCaller(t, s.url, "admin", pagePassword), s.signIn()
	flip := func(v visitor, label string) {
		t.Helper()
		v.Click("input:not([aria-busy])", label)
	}
	admin.createPublic("Plans")
	admin.Press("People and settings")
	flip(admin, "Add the bot <i>Helper")
	admin.See(".system", "added the bot <i>Helper")

	admin.Press("Settings")
	flip(admin, "FILES for The demo")
	admin.See("li", "Reaches only its own data")
	flip(admin, "AUTHORIZATION-APP-API for The demo")
	admin.See("input:disabled", "AE-SIGNATURE for The demo")
	flip(admin, "Enable The demo")
	admin.See("li", "1.2.3 · disabled")
	Like(t, api.Expect(200, "GET"+appAPI+"/ex-app/all", ""), `[{"enabled":false,"scopes":["BASIC","TALK_BOT"],"schemes":["signature"]}]`)
	a.refusing.Store(true)
	flip(admin, "Enable The demo")
	admin.See("#toasts p", "not today")
	a.refusing.Store(false)
	flip(admin, "Enable The demo")
	admin.See("li", "1.2.3 · enabled")

	admin.Press("Add a group")
	admin.Type("dialog input", "crew\n")
	admin.See("li", "0 members")
	admin.Press("Add a user")
	admin.Type("[name=userid]", "bob\t<b>Bob\t"+pagePassword+"\n")
	admin.Press("Manage bob")
	flip(admin, "Member of crew")
	admin.Press("Close")
	admin.See("li", "<b>Bobbob · in crew")

	bob := s.visit(s.url + "/settings")
	bob.Type("[name=user]", "bob\t"+pagePassword+"\n")
	flip(bob, "Allow The demo")
	bob.Miss("input[aria-busy]", "")
	bob.Miss("h2", "Users")
	Like(t, NewCaller(t, s.url, "bob", pagePassword).Expect(200, "GET"+appAPI+"/access", ""), `[{"granted":true}]`)

	flip(admin, "Let bob sign in")
	admin.See("li", "in crew · disabled")
	admin.Press("Manage bob")
	admin.Press("Delete the user")
	admin.Click("dialog .danger", "Delete")
	admin.Miss("li", "<b>Bob")
}
