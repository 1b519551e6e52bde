// Package ocs serves the Open Collaboration Services API as Nextcloud's
// clients speak it: routing, logins, parameters and the envelope. Modules bring
// their own routes, capabilities and discovery entries.
package ocs

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"switchboard/internal/account"
	"switchboard/internal/clientaddr"
	"switchboard/internal/database"
	"switchboard/internal/logs"
)

// Config is what a Server needs.
type Config struct {
	DB       *database.DB
	Accounts *account.Accounts
	// URL is where users reach the server. If it is nil, each request's Host says so.
	URL            *url.URL
	TrustedProxies []netip.Prefix
	Apps           AppGate // nil if there are none
	Log            *slog.Logger
}

// Handler answers a call. An error other than *Error is logged and answered as 996.
type Handler func(*Request) (Reply, error)

// Route is one call, served below both /ocs/v1.php and /ocs/v2.php.
type Route struct {
	// Pattern is a method and a path in net/http's syntax: "GET /cloud/users/{id}".
	Pattern string
	Handle  Handler
	// Public routes need no login, though wrong credentials are still refused.
	Public bool
	Scope  Scope
	// Draft routes are defined by the OCS v2 draft, and answer its clients in its style.
	Draft bool
	// DraftLoginCode, if set, is what those clients get without a login.
	DraftLoginCode int
}

// Module is a part of the API.
type Module struct {
	App    App
	Routes []Route
	// Capabilities returns the module's top-level capabilities. It may be nil.
	Capabilities func(*Request) map[string]any
	// Services is its entry for discovery: by service name, paths by their key.
	Services map[string]map[string]string
}

// Server routes calls to modules.
type Server struct {
	config  Config
	modules []Module
	routes  *http.ServeMux
}

// New returns a server of the core routes and the modules.
func New(config Config, modules ...Module) *Server {
	config.Log = logs.OrDiscard(config.Log)
	s := &Server{config: config, routes: http.NewServeMux()}
	s.modules = append([]Module{s.core()}, modules...)
	for _, module := range s.modules {
		for _, route := range module.Routes {
			method, path, _ := strings.Cut(route.Pattern, " ")
			for _, root := range []string{rootV1, rootV2} {
				serve := func(w http.ResponseWriter, r *http.Request) { s.serve(w, r, module.App, route) }
				s.routes.HandleFunc(method+" "+root+path, serve)
				s.routes.HandleFunc(method+" "+root+path+"/{$}", serve)
			}
		}
	}
	s.routes.HandleFunc("/", s.serveUnknown)
	return s
}

// Register adds the API, discovery and status.php to mux.
func (s *Server) Register(mux *http.ServeMux) {
	mux.Handle(rootV1+"/", s.routes)
	mux.Handle(rootV2+"/", s.routes)
	mux.HandleFunc("GET /v2.php/cloud/activity", func(w http.ResponseWriter, r *http.Request) { // as the draft's example has it
		r = r.Clone(r.Context())
		r.URL.Path, r.URL.RawPath = rootV2+"/cloud/activity", ""
		s.routes.ServeHTTP(w, r)
	})
	mux.HandleFunc("GET /status.php", serveStatus)
	mux.HandleFunc("GET /ocs-provider/{$}", s.serveDiscovery)
}

// Describe returns a request outside the API with its address and base URL, but no login or parameters.
func (s *Server) Describe(w http.ResponseWriter, r *http.Request) *Request {
	return &Request{HTTP: r, Addr: clientaddr.Of(r, s.config.TrustedProxies), writer: w, url: s.config.URL}
}

func (s *Server) serve(w http.ResponseWriter, r *http.Request, app App, route Route) {
	request := s.Describe(w, r)
	request.draftRoute = route.Draft
	var reply Reply
	err := request.readParameters()
	steps := []func() error{func() error { return s.checkEnabled(r.Context(), app) }, func() error { return s.admit(request, route) }}
	if s.isFromApp(request) { // which learns nothing before it has passed
		slices.Reverse(steps)
	}
	for _, step := range steps {
		if err == nil {
			err = step()
		}
	}
	if err == nil {
		reply, err = route.Handle(request)
	}
	if err == nil {
		if request.IsDraft() && reply.DraftCode != 0 {
			reply.Code = reply.DraftCode
		}
		request.write(outcome{code: reply.Code, data: reply.Data})
		return
	}
	if errors.Is(err, ErrAppRefused) {
		request.refuseApp()
		return
	}
	refusal := s.explain(request, err)
	if request.Login == nil && refusal.code == codeUnauthorised {
		refusal.failure.DraftCode = route.DraftLoginCode
	}
	request.write(refusal)
}

func (s *Server) explain(r *Request, err error) outcome {
	failure, known := errors.AsType[*Error](err)
	switch {
	case known:
	case errors.Is(err, account.ErrWrong):
		s.config.Log.Info("login failed", "address", r.Addr)
		failure = &Error{Code: codeUnauthorised, Message: "Wrong user name or password."}
	case errors.Is(err, account.ErrThrottled):
		s.config.Log.Warn("login throttled", "address", r.Addr, "hint", "behind a reverse proxy, check [app] trustedproxies")
		r.Header().Set("Retry-After", "60")
		failure = &Error{Code: http.StatusTooManyRequests, Message: "Too many failed attempts. Try again in a minute."}
	default:
		if !errors.Is(err, context.Canceled) {
			s.config.Log.Error("request failed", "route", r.HTTP.Pattern, "problem", err)
		}
		failure = &Error{Code: codeServerError, Message: "The server could not do this; its log says why."}
	}
	return outcome{failure: failure, code: failure.Code, data: failure.Data}
}

func (s *Server) serveUnknown(w http.ResponseWriter, r *http.Request) {
	failure, draft := &Error{Code: codeUnknownRoute, Message: "There is no such route."}, true
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		if _, pattern := s.routes.Handler(&http.Request{Method: method, URL: r.URL}); pattern != "/" {
			w.Header().Add("Allow", method)
			failure, draft = &Error{Code: http.StatusMethodNotAllowed, Message: "This route takes another method."}, false
		}
	}
	request := s.Describe(w, r)
	_ = request.readParameters() // only for the format
	request.draftRoute = draft
	request.write(outcome{failure: failure, code: failure.Code})
}
