package appkit

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"time"

	"switchboard/internal/appauth"
)

const maxVerifiedBody = 16 << 20

// Transport returns one that authenticates requests to the server, for their
// context's user, and refuses all others. A nil base is http.DefaultTransport.
// A body that can be read twice, such as a file, is not held in memory.
func (a *App) Transport(base http.RoundTripper) http.RoundTripper {
	if base == nil {
		base = http.DefaultTransport
	}
	return transport{a, base}
}

type transport struct {
	app  *App
	base http.RoundTripper
}

func (t transport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	if err := t.authenticate(r); err != nil {
		if r.Body != nil {
			r.Body.Close()
		}
		return nil, err
	}
	return t.base.RoundTrip(r)
}

func (t transport) authenticate(r *http.Request) error {
	if server, err := url.Parse(t.app.ServerURL); err != nil || r.URL.Scheme != server.Scheme || !strings.EqualFold(r.URL.Host, server.Host) {
		return errors.New("the app's credentials go only to its ServerURL")
	}
	if t.app.SendSecret {
		t.app.credentials().Authorize(r, User(r.Context()))
		return nil
	}
	hash, err := hashBody(r)
	t.app.credentials().Sign(r, User(r.Context()), hash, time.Now())
	return err
}

// hashBody leaves the body unread.
func hashBody(r *http.Request) (string, error) {
	if r.Body == nil {
		return appauth.Hash(nil), nil
	}
	if file, ok := r.Body.(io.Seeker); ok {
		if start, err := file.Seek(0, io.SeekCurrent); err == nil {
			hash, err := appauth.HashStream(r.Body)
			_, seekErr := file.Seek(start, io.SeekStart)
			return hash, errors.Join(err, seekErr)
		}
	}
	if r.GetBody != nil {
		copied, err := r.GetBody()
		if err != nil {
			return "", err
		}
		defer copied.Close()
		return appauth.HashStream(copied)
	}
	body, err := io.ReadAll(r.Body)
	r.Body.Close()
	r.Body = io.NopCloser(bytes.NewReader(body))
	return appauth.Hash(body), err
}

// Verify lets only the server's requests through, in either scheme, with their
// user in the context. A signed body may have 16 MiB. Any other request gets 401.
func (a *App) Verify(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		userID, ok := a.credentials().HasAuthorized(r.Header)
		if r.Header.Get(appauth.HeaderSignature) != "" {
			userID, ok = r.Header.Get(appauth.HeaderUser), a.isSigned(w, r)
		}
		if !ok || a.Secret == "" || r.Header.Get(appauth.HeaderApp) != a.ID {
			http.Error(w, "authentication failed", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r.WithContext(WithUser(r.Context(), userID)))
	})
}

func (a *App) isSigned(w http.ResponseWriter, r *http.Request) bool {
	if r.Header.Get(appauth.HeaderAppVersion) != a.Version || !appauth.IsCurrent(r.Header, time.Now()) || !a.credentials().HasSigned(r, r.RequestURI) {
		return false
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxVerifiedBody))
	r.Body = io.NopCloser(bytes.NewReader(body))
	return err == nil && appauth.Hash(body) == r.Header.Get(appauth.HeaderDataHash)
}
