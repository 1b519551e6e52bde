package ocs

import (
	"errors"
	"net/http"
)

// Scope is what an external app must hold to call a route. A route without one is closed to apps.
type Scope string

// The scopes of the modules' routes.
const (
	ScopeBasic         Scope = "BASIC"
	ScopeSystem        Scope = "SYSTEM"
	ScopeFiles         Scope = "FILES"
	ScopeSharing       Scope = "FILES_SHARING"
	ScopeUserInfo      Scope = "USER_INFO"
	ScopeNotifications Scope = "NOTIFICATIONS"
	ScopeTalk          Scope = "TALK"
	ScopeTalkBot       Scope = "TALK_BOT"
	ScopeActivities    Scope = "ACTIVITIES"
)

// Scoped opens routes to the apps that hold scope.
func Scoped(scope Scope, routes ...Route) []Route {
	for i := range routes {
		routes[i].Scope = scope
	}
	return routes
}

// ExApp is an external app that has proved its secret.
type ExApp struct {
	ID     string
	Scopes []Scope
}

// AppGate checks external apps' requests.
type AppGate interface {
	// Claims reports whether a request says that it is an app's.
	Claims(*http.Request) bool
	// Admit sets the request's App, and its Login if the app acts for a user.
	// If Body is nil, the body's reader may fail at its end with ErrAppRefused.
	Admit(*Request, Route) error
}

// ErrAppRefused is all that an app learns of any check that it fails.
var ErrAppRefused = errors.New("the external app's request is refused")

func (s *Server) isFromApp(r *Request) bool {
	return s.config.Apps != nil && s.config.Apps.Claims(r.HTTP)
}

// refuseApp answers outside the envelope, as apps expect it.
func (r *Request) refuseApp() {
	name := "AppEcosystemV2"
	if r.HTTP.Header.Get("AUTHORIZATION-APP-API") != "" {
		name = "AppAPI"
	}
	WriteJSON(r.writer, http.StatusUnauthorized, map[string]string{"message": name + " authentication failed"})
}
