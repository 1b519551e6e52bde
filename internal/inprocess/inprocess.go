// Package inprocess lets two parts of one process speak HTTP without a socket.
package inprocess

import (
	"bytes"
	"io"
	"net/http"
)

// Transport hands each request to a handler, and returns its whole answer.
type Transport struct{ Handler http.Handler }

// RoundTrip implements http.RoundTripper.
func (t Transport) RoundTrip(request *http.Request) (*http.Response, error) {
	served := request.Clone(request.Context())
	served.RemoteAddr = "0.0.0.0:0" // no client's failures are counted under it
	if served.Body == nil {
		served.Body = http.NoBody
	}
	defer served.Body.Close()
	answer := &recorder{header: http.Header{}, status: http.StatusOK}
	t.Handler.ServeHTTP(answer, served)
	return &http.Response{StatusCode: answer.status, Header: answer.header, Body: io.NopCloser(answer), Request: request}, nil
}

type recorder struct {
	bytes.Buffer
	header http.Header
	status int
}

func (r *recorder) Header() http.Header { return r.header }

func (r *recorder) WriteHeader(status int) { r.status = status }
