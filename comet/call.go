package comet

import (
	"context"
	"io"
	"net/http"
	"time"
)

// callKind is shared with other nodes.
type callKind byte

const (
	callSend callKind = iota
	callPoll
	callDelete
)

// call is a request about an open connection.
type call struct {
	kind   callKind
	token  string
	number uint64        // the first frame of a send, or the ack of a poll
	wait   time.Duration // of a poll
	body   io.Reader     // of a send
	length int64         // of the body; -1 if unknown
}

func (s *Server) execute(ctx context.Context, request call) reply {
	if node := s.ownerOf(request.token); node != "" {
		return s.forward(ctx, node, request)
	}
	return s.executeHere(ctx, request)
}

func (s *Server) executeHere(ctx context.Context, request call) reply {
	c := s.find(request.token)
	switch {
	case c == nil:
		return noSuchConnection()
	case request.kind == callSend:
		return c.send(ctx, request.number, request.body, request.length)
	case request.kind == callPoll:
		return c.poll(ctx, request.number, request.wait)
	default:
		c.drop(true)
		return reply{status: http.StatusNoContent}
	}
}
