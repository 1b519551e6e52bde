// Package dav serves users' files and shared ones over WebDAV class 1, in the
// dialect that Nextcloud's clients need. Each request is one transaction on the
// store, which a handler over a file system interface could not give.
package dav

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"

	"switchboard/internal/account"
	"switchboard/internal/apps"
	"switchboard/internal/files"
	"switchboard/ocs"
)

const (
	legacyRoot = "/remote.php/webdav"
	filesRoot  = "/remote.php/dav/files/"
	publicRoot = "/public.php/webdav"
	methods    = "OPTIONS, PROPFIND, PROPPATCH, GET, HEAD, PUT, MKCOL, DELETE, MOVE, COPY"
)

// Peers reads what other servers share.
type Peers interface {
	// Lists reports whether the server in user@server is a peer.
	Lists(cloudID string) bool
	Request(ctx context.Context, share *files.Remote, method, path string, header http.Header) (*http.Response, error)
}

// Config is what the routes need.
type Config struct {
	Server   *ocs.Server
	Accounts *account.Accounts
	Files    *files.Store
	Peers    Peers
	// Instance tells this installation's file ids from others'.
	Instance string
	Log      *slog.Logger
}

// Module is the app's entry among the others. Its routes come from Register.
func Module() ocs.Module {
	return ocs.Module{
		App: ocs.App{ID: apps.Files, Name: "Files", Description: "Each user's files, over WebDAV"},
		Capabilities: func(*ocs.Request) map[string]any {
			return map[string]any{
				"core":  map[string]any{"pollinterval": 60, "webdav-root": legacyRoot[1:]},
				"files": map[string]any{"bigfilechunking": false, "undelete": false, "versioning": false},
			}
		},
	}
}

// call is one request, within the tree that its credentials open.
type call struct {
	*Config
	w       http.ResponseWriter
	r       *http.Request
	request *ocs.Request
	user    string
	share   *files.Share // if there is no user
	root    string       // of the tree in this request's URL
	names   []string
}

// Register adds WebDAV and the pages of links to mux.
func Register(mux *http.ServeMux, config Config) {
	serve := func(admit func(*call) error) http.HandlerFunc {
		return func(w http.ResponseWriter, r *http.Request) {
			c := config.newCall(w, r)
			err := admit(c)
			if err == nil {
				err = c.dispatch()
			}
			c.finish(err)
		}
	}
	mux.Handle("/remote.php/", serve((*call).admitUser))
	mux.Handle(publicRoot, serve((*call).admitToken))
	mux.Handle(publicRoot+"/", serve((*call).admitToken))
	registerLinks(mux, &config)
}

func (config *Config) newCall(w http.ResponseWriter, r *http.Request) *call {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Security-Policy", "sandbox; default-src 'none'; frame-ancestors 'none'")
	w.Header().Set("Cache-Control", "private, no-cache")
	return &call{Config: config, w: w, r: r, request: config.Server.Describe(w, r)}
}

// locate splits a URL's path into the root of the caller's tree and the names below it.
func (c *call) locate(path string) (root string, names []string, err error) {
	below := func(root string) bool { return path == root || strings.HasPrefix(path, root+"/") }
	named, _, _ := strings.Cut(strings.TrimPrefix(path, filesRoot), "/")
	switch {
	case c.user == "" && below(publicRoot):
		root = publicRoot
	case c.user != "" && below(legacyRoot):
		root = legacyRoot
	case c.user != "" && strings.HasPrefix(path, filesRoot) && account.Fold(named) == account.Fold(c.user):
		root = filesRoot + named
	case c.user != "" && c.r.Method == "SEARCH":
		return filesRoot + c.user, nil, nil
	case below("/remote.php/dav/uploads"):
		return "", nil, errUnsupported()
	default:
		return "", nil, files.Refuse(http.StatusNotFound, "This path is not in your tree.")
	}
	names, err = files.Split(path[len(root):])
	return root, names, err
}

func errUnsupported() error {
	return files.Refuse(http.StatusNotImplemented, "This server has no chunked upload (send a file in one PUT), and searches only by oc:fileid.")
}

func errNotFound() error {
	return files.Refuse(http.StatusNotFound, "There is no such file or folder.")
}

// top reads a share again, since an upload may outlast it.
func (c *call) top(t *files.Tx) (*files.Item, error) {
	if t.Off(apps.Files) {
		return nil, files.Refuse(http.StatusNotFound, "The app files is disabled.")
	}
	if c.user != "" {
		return t.Home(c.user), nil
	}
	for _, current := range t.Shares(`s.id = $1 AND s.password = $2`, c.share.ID, c.share.Password) {
		if top := t.Top(current); top != nil {
			return top, nil
		}
	}
	return nil, account.ErrWrong
}

// place takes a shared file both as the root and under its name.
func (c *call) place(t *files.Tx, names []string) (files.Place, error) {
	top, err := c.top(t)
	if err != nil {
		return files.Place{}, err
	}
	if !top.IsFolder() && len(names) == 1 && names[0] == top.Name {
		names = nil
	}
	return t.Place(top, names)
}

func (c *call) item(t *files.Tx) (*files.Item, error) {
	at, err := c.place(t, c.names)
	if refusal, ok := errors.AsType[*files.Refusal](err); (ok && refusal.Status == http.StatusConflict) || (err == nil && at.Item == nil) {
		return nil, errNotFound()
	}
	return at.Item, err
}

func (c *call) readItem() (item *files.Item, _ error) {
	err := c.Files.Read(c.r.Context(), func(t *files.Tx) (err error) {
		item, err = c.item(t)
		return err
	})
	return item, err
}

func (c *call) dispatch() error {
	switch c.r.Method {
	case http.MethodOptions:
		c.w.Header().Set("DAV", "1")
		c.w.Header().Set("Allow", methods)
		return nil
	case http.MethodGet, http.MethodHead:
		return c.download()
	case http.MethodPut:
		return c.upload()
	case http.MethodDelete:
		return c.remove()
	case "MKCOL":
		return c.makeFolder()
	case "MOVE", "COPY":
		return c.transfer()
	case "PROPFIND":
		return c.findProperties()
	case "PROPPATCH":
		return c.patchProperties()
	case "SEARCH":
		return c.search()
	}
	c.w.Header().Set("Allow", methods)
	return files.Refuse(http.StatusMethodNotAllowed, "This server takes %s.", methods)
}

func (c *call) explain(err error) *files.Refusal {
	if refusal, ok := errors.AsType[*files.Refusal](err); ok {
		return refusal
	}
	if errors.Is(err, account.ErrWrong) || errors.Is(err, ocs.ErrAppRefused) {
		return &files.Refusal{Status: http.StatusUnauthorized, Message: "The credentials are missing or wrong."}
	} else if errors.Is(err, account.ErrThrottled) {
		return &files.Refusal{Status: http.StatusTooManyRequests, Message: "Too many failed attempts. Try again in a minute."}
	}
	if c.r.Context().Err() == nil {
		c.Log.Error("request failed", "route", "WebDAV", "problem", err)
	}
	return &files.Refusal{Status: http.StatusInternalServerError, Message: "The server could not do this; its log says why."}
}

func (c *call) finish(err error) {
	if err == nil {
		return
	}
	refusal := c.explain(err)
	if refusal.Status == http.StatusUnauthorized {
		c.w.Header().Set("WWW-Authenticate", `Basic realm="Switchboard", charset="UTF-8"`)
	}
	c.w.Header().Set("Content-Type", xmlType)
	c.w.WriteHeader(refusal.Status)
	fmt.Fprintf(c.w, `%s<d:error xmlns:d="DAV:" xmlns:s="http://sabredav.org/ns"><s:exception>%s</s:exception><s:message>%s</s:message></d:error>`,
		xml.Header, http.StatusText(refusal.Status), escape(refusal.Message))
}
