package api

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"net/netip"
	"time"
	"unicode/utf8"

	"switchboard/backend"
	"switchboard/hub"
	"switchboard/internal/clientaddr"
	"switchboard/signaling"
)

// A body must be read before its checksum can be checked, so strangers can
// send them too. Large ones share a budget.
const (
	largeBodyBytes    = 64 << 10
	largeBodiesAtOnce = 4 // of the largest size
	largeBodyWait     = 5 * time.Second
)

// refusal is a plain-text answer.
type refusal struct {
	status int
	text   string
	// guess is set if the caller may be trying to guess a secret or to tie up memory.
	guess bool
}

func refuse(status int, format string, args ...any) *refusal {
	return &refusal{status: status, text: fmt.Sprintf(format, args...)}
}

func (a *api) room(w http.ResponseWriter, r *http.Request) {
	addr := clientaddr.Of(r, a.config.TrustedProxies)
	refused := a.checkHeaders(r, addr)
	if refused == nil {
		refused = a.handleBody(w, r)
	}
	if refused == nil {
		return
	}
	a.config.Log.Warn("room request refused", "address", addr, "status", refused.status, "problem", refused.text)
	if refused.guess {
		a.throttle.Fail(r.Context(), addr)
		allowWrite(w)
	}
	http.Error(w, refused.text, refused.status)
}

func (a *api) checkHeaders(r *http.Request, addr netip.Addr) *refusal {
	kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	switch limit := a.hub.Limits().RoomRequestBytes; {
	case r.ContentLength < 0:
		return refuse(http.StatusLengthRequired, "The request needs a Content-Length.")
	case r.ContentLength > int64(limit):
		return refuse(http.StatusRequestEntityTooLarge, "The body may have at most %d bytes ([limits] roomrequest).", limit)
	case kind != "application/json":
		return refuse(http.StatusBadRequest, "The Content-Type must be application/json.")
	case r.Header.Get(signaling.HeaderRandom) == "" || r.Header.Get(signaling.HeaderChecksum) == "":
		return refuse(http.StatusForbidden, "The headers %s and %s are required.", signaling.HeaderRandom, signaling.HeaderChecksum)
	case a.throttle.Blocked(addr):
		return refuse(http.StatusTooManyRequests, "Too many requests from this address have failed their check; it is blocked for up to 30 minutes.")
	case !utf8.ValidString(r.PathValue("id")):
		return refuse(http.StatusBadRequest, "The room id is not valid UTF-8.")
	}
	return nil
}

func (a *api) handleBody(w http.ResponseWriter, r *http.Request) *refusal {
	large := r.ContentLength > largeBodyBytes
	if large {
		ctx, cancel := context.WithTimeout(r.Context(), largeBodyWait)
		defer cancel()
		if a.bodies.Acquire(ctx, r.ContentLength) != nil {
			return refuse(http.StatusServiceUnavailable, "Too many large requests are under way; try again.")
		}
		defer a.bodies.Release(r.ContentLength)
	}
	body := make([]byte, r.ContentLength)
	if _, err := io.ReadFull(r.Body, body); err != nil {
		return &refusal{http.StatusBadRequest, "The body did not arrive whole.", large}
	}
	site, err := a.hub.Backends().Verify(r.Header, body)
	if errors.Is(err, backend.ErrUnknown) {
		return &refusal{http.StatusForbidden, "The URL in " + signaling.HeaderBackend + " is not configured on this server.", true}
	} else if err != nil {
		return &refusal{http.StatusForbidden, "The checksum does not match: the shared secrets differ.", true}
	}
	request, err := signaling.ParseRoomRequest(body, a.hub.Limits().FrameDepth)
	if err == nil && request.Type == signaling.TypeDialout {
		a.dialout(w, r, site, request.Dialout)
		return nil
	}
	if err == nil {
		err = a.hub.Notify(r.Context(), site, r.PathValue("id"), request)
	}
	if errors.Is(err, hub.ErrStopping) {
		return refuse(http.StatusServiceUnavailable, "This node is stopping; try again.")
	} else if err != nil {
		return refuse(http.StatusBadRequest, "Invalid request: %v.", err)
	}
	writeJSON(w, http.StatusOK, struct{}{})
	return nil
}

// allowWrite renews the write timeout, which a deliberate wait may have used up.
func allowWrite(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(10 * time.Second))
}
