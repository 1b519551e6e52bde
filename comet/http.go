package comet

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"switchboard/internal/clientaddr"
	"switchboard/signaling"
)

const writeTimeout = 30 * time.Second

// reply is a status and a JSON body, if it has one.
type reply struct {
	status int
	body   []byte
}

func refuse(status int, code, format string, args ...any) reply {
	return errorReply(status, signaling.Errorf(code, format, args...), 0)
}

func errorReply(status int, refusal *signaling.Error, expected uint64) reply {
	body, _ := signaling.Encode(struct { // it has no Raw value
		Type     string           `json:"type"`
		Error    *signaling.Error `json:"error"`
		Expected uint64           `json:"expected,omitzero"`
	}{signaling.TypeError, refusal, expected})
	return reply{status, body}
}

func noSuchConnection() reply {
	return refuse(http.StatusNotFound, signaling.CodeNoSuchConnection, "The connection is unknown or has ended; open a new one and resume.")
}

func (s *Server) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	header := w.Header()
	// Any origin may call: a connection is proved by its token, never by a cookie.
	header.Set("Access-Control-Allow-Origin", "*")
	header.Set("Cache-Control", "no-store")
	if r.Method != http.MethodOptions {
		s.routes.ServeHTTP(w, r)
		return
	}
	header.Set("Access-Control-Allow-Methods", "GET, POST, DELETE")
	header.Set("Access-Control-Allow-Headers", "Authorization, Content-Type")
	header.Set("Access-Control-Max-Age", "86400")
	w.WriteHeader(http.StatusNoContent)
}

func (s *Server) newRoutes() *http.ServeMux {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /spreed/comet", func(w http.ResponseWriter, r *http.Request) {
		token := s.open(clientaddr.Of(r, s.config.TrustedProxies))
		write(w, reply{http.StatusCreated, fmt.Appendf(nil, `{"token":%q,"wait":%d}`, token, maxWait/time.Second)})
	})
	mux.Handle("POST /spreed/comet/send", s.onConn(serveSend))
	mux.Handle("GET /spreed/comet/poll", s.onConn(servePoll))
	mux.Handle("DELETE /spreed/comet", s.onConn(func(c *conn, _ *http.Request) reply {
		c.drop(true)
		return reply{status: http.StatusNoContent}
	}))
	return mux
}

func (s *Server) onConn(serve func(*conn, *http.Request) reply) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
		c := s.find(strings.TrimSpace(token))
		if c == nil || !strings.EqualFold(scheme, "Bearer") {
			write(w, noSuchConnection())
			return
		}
		// The wait for frames or for a backend is not the client's slowness.
		_ = http.NewResponseController(w).SetWriteDeadline(time.Time{})
		write(w, serve(c, r))
	}
}

func serveSend(c *conn, r *http.Request) reply {
	first, err := strconv.ParseUint(r.URL.Query().Get("seq"), 10, 63)
	if err != nil || first == 0 {
		return refuse(http.StatusBadRequest, signaling.CodeInvalidFormat, `"seq" must be the number of the first frame, from 1.`)
	}
	return c.send(r.Context(), first, r.Body, r.ContentLength)
}

func servePoll(c *conn, r *http.Request) reply {
	query, wait := r.URL.Query(), maxWait
	ack, err := strconv.ParseUint(query.Get("ack"), 10, 63)
	if err != nil {
		return refuse(http.StatusBadRequest, signaling.CodeInvalidFormat, `"ack" must be the number of the last frame read, or 0.`)
	}
	if query.Has("wait") {
		seconds, err := strconv.ParseFloat(query.Get("wait"), 64)
		if err != nil || !(seconds >= 0) {
			return refuse(http.StatusBadRequest, signaling.CodeInvalidFormat, `"wait" must be a number of seconds.`)
		}
		wait = time.Duration(min(seconds, maxWait.Seconds()) * float64(time.Second))
	}
	return c.poll(r.Context(), ack, wait)
}

func write(w http.ResponseWriter, r reply) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTimeout))
	if r.body != nil {
		w.Header().Set("Content-Type", "application/json")
		w.Header().Set("Content-Length", strconv.Itoa(len(r.body)))
	}
	w.WriteHeader(r.status)
	_, _ = w.Write(r.body)
}
