package janus

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"switchboard/hub/media"
)

// Codes of Janus's errors.
const (
	codeNoSuchFeed    = 428
	codeNoSuchSession = 458
)

type object = map[string]any

type jsep struct {
	Type string `json:"type"`
	SDP  string `json:"sdp"`
}

type request struct {
	Janus       string           `json:"janus"`
	Transaction string           `json:"transaction"`
	SessionID   uint64           `json:"session_id,omitempty"`
	HandleID    uint64           `json:"handle_id,omitempty"`
	Plugin      string           `json:"plugin,omitempty"`
	Body        any              `json:"body,omitempty"`
	JSEP        *jsep            `json:"jsep,omitempty"`
	Candidate   *media.Candidate `json:"candidate,omitempty"`
}

// reply is an answer or an event.
type reply struct {
	Janus       string `json:"janus"`
	Transaction string `json:"transaction"`
	SessionID   uint64 `json:"session_id"`
	Sender      uint64 `json:"sender"`
	Data        struct {
		ID uint64 `json:"id"`
	} `json:"data"`
	Error      *refusal        `json:"error"`
	Reason     string          `json:"reason"`
	JSEP       *jsep           `json:"jsep"`
	Candidate  media.Candidate `json:"candidate"`
	PluginData struct {
		Data pluginData `json:"data"`
	} `json:"plugindata"`
	Info

	unreadable error
}

type pluginData struct {
	Event     string   `json:"videoroom"`
	Room      uint64   `json:"room"`
	ErrorCode int      `json:"error_code"`
	Error     string   `json:"error"`
	Streams   []stream `json:"streams"`
	List      []struct {
		Room        uint64 `json:"room"`
		Description string `json:"description"`
	} `json:"list"`
}

type stream struct {
	Type   string `json:"type"`
	Active bool   `json:"active"`
}

type refusal struct {
	Code   int    `json:"code"`
	Reason string `json:"reason"`
}

func (r *refusal) Error() string { return fmt.Sprintf("Janus says %d: %.200s", r.Code, r.Reason) }

func hasCode(err error, code int) bool {
	r, ok := errors.AsType[*refusal](err)
	return ok && r.Code == code
}

// decode keeps what it can read, so that a malformed answer still ends the wait for it.
func decode(data []byte) *reply {
	r := new(reply)
	r.unreadable = json.Unmarshal(data, r)
	return r
}

// err is that of Janus or of its plugin.
func (r *reply) err() error {
	switch data := r.PluginData.Data; {
	case r.unreadable != nil:
		return fmt.Errorf("its answer cannot be read: %w", r.unreadable)
	case r.Error != nil:
		return r.Error
	case data.ErrorCode != 0 || data.Error != "":
		return &refusal{data.ErrorCode, data.Error}
	case !slices.Contains([]string{"success", "event", "ack", "server_info"}, r.Janus):
		return fmt.Errorf("its answer is of the kind %.40q", r.Janus)
	}
	return nil
}

func (r *reply) sdp(kind string) (string, error) {
	if r.JSEP == nil || r.JSEP.Type != kind || r.JSEP.SDP == "" {
		return "", errors.New("its answer lacks the SDP " + kind)
	}
	return r.JSEP.SDP, nil
}
