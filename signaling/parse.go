package signaling

import (
	"errors"
	"fmt"
)

// Bounds on what a client can make the server keep or repeat to others.
const (
	maxIDLength     = 1024
	maxFeatures     = 64
	maxFeatureBytes = 128
)

// ParseClientFrame decodes and checks a frame that nests at most maxDepth
// levels. With an error it still returns a frame, whose ID is the one to
// answer under. A type that this package does not know is no error.
// The Data of a Message may share its memory with data.
func ParseClientFrame(data []byte, maxDepth int) (*ClientFrame, *Error) {
	frame := scanPlainMessage(data, maxDepth)
	if frame == nil {
		frame = new(ClientFrame)
		if err := DecodeShallow(data, frame, maxDepth); err != nil {
			return &ClientFrame{ID: salvageID(data)}, invalid(err)
		}
	}
	if len(frame.ID) > maxIDLength {
		return new(ClientFrame), invalid(tooLong("id"))
	}
	if frame.Type == TypeHello && frame.Hello != nil {
		return frame, frame.Hello.check()
	}
	return frame, invalid(frame.check())
}

func salvageID(data []byte) string {
	var envelope struct {
		ID string `json:"id"`
	}
	if Decode(data, &envelope) != nil || len(envelope.ID) > maxIDLength {
		return ""
	}
	return envelope.ID
}

func invalid(err error) *Error {
	if err == nil {
		return nil
	}
	return Errorf(CodeInvalidFormat, "Invalid format: %v.", err)
}

func missing(field string) error { return fmt.Errorf("%q is missing", field) }

func tooLong(field string) error {
	return fmt.Errorf("%q is longer than %d bytes", field, maxIDLength)
}

func (f *ClientFrame) check() error {
	switch f.Type {
	case "":
		return missing("type")
	case TypeHello:
		return missing(TypeHello)
	case TypeRoom:
		return f.Room.check()
	case TypeMessage:
		// Talk's web client throws on any other data.
		if f.Message != nil && !isAbsent(f.Message.Data) && !isObject(f.Message.Data) {
			return errors.New(`"data" must be an object`)
		}
		return f.Message.check(TypeMessage)
	case TypeControl:
		return f.Control.check(TypeControl)
	case TypeTransient:
		return f.Transient.check()
	case TypeInternal:
		return f.Internal.check()
	}
	return nil
}

func (h *Hello) check() *Error {
	if h.Version != Version1 && h.Version != Version2 {
		return Errorf(CodeUnsupportedVersion, "The hello version must be %q or %q.", Version1, Version2)
	}
	if h.ResumeID != "" {
		return nil
	}
	if h.Auth == nil {
		return invalid(missing("auth"))
	}
	switch h.Auth.Type {
	case "", ClientUser, ClientFederation:
		if h.Auth.URL == "" {
			return invalid(missing("auth.url"))
		}
	case ClientInternal:
	default:
		return Errorf(CodeInvalidClientType, "The client type must be %q, %q or %q.", ClientUser, ClientInternal, ClientFederation)
	}
	if isAbsent(h.Auth.Params) {
		return invalid(missing("auth.params"))
	}
	if len(h.Auth.URL) > maxIDLength {
		return invalid(tooLong("auth.url"))
	}
	return invalid(checkFeatures(h.Features))
}

func checkFeatures(features []string) error {
	if len(features) > maxFeatures {
		return fmt.Errorf("there are more than %d features", maxFeatures)
	}
	for _, feature := range features {
		if len(feature) > maxFeatureBytes {
			return fmt.Errorf("a feature is longer than %d bytes", maxFeatureBytes)
		}
	}
	return nil
}

func (j *Join) check() error {
	switch {
	case j == nil:
		return missing(TypeRoom)
	case len(j.RoomID) > maxIDLength:
		return tooLong("roomid")
	case len(j.SessionID) > maxIDLength:
		return tooLong("sessionid")
	case j.Federation == nil || j.RoomID == "":
		return nil
	case j.Federation.Signaling == "":
		return missing("federation.signaling")
	case j.Federation.URL == "":
		return missing("federation.url")
	case j.Federation.Token == "":
		return missing("federation.token")
	}
	return nil
}

func (m *Message) check(field string) error {
	if m == nil {
		return missing(field)
	}
	if isAbsent(m.Data) {
		return missing("data")
	}
	switch to := m.Recipient; to.Type {
	case ToSession:
		if to.SessionID == "" {
			return missing("recipient.sessionid")
		}
	case ToUser:
		if to.UserID == "" {
			return missing("recipient.userid")
		}
	case ToRoom, ToCall:
	default:
		return errors.New(`"recipient.type" must be "session", "user", "room" or "call"`)
	}
	return nil
}

func (t *Transient) check() error {
	switch {
	case t == nil:
		return missing(TypeTransient)
	case t.Key == "" && (t.Type == "set" || t.Type == "remove"):
		return missing("key")
	case len(t.Key) > maxIDLength:
		return tooLong("key")
	}
	return nil
}

func (i *Internal) check() error {
	if i == nil {
		return missing(TypeInternal)
	}
	switch i.Type {
	case "":
		return missing("internal.type")
	case "addsession":
		return i.AddSession.check(i.Type)
	case "updatesession":
		return i.UpdateSession.check(i.Type)
	case "removesession":
		return i.RemoveSession.check(i.Type)
	case "incall":
		if i.InCall == nil {
			return missing(i.Type)
		}
	case TypeDialout:
		return i.Dialout.check()
	}
	return nil
}

func (v *VirtualSession) check(field string) error {
	switch {
	case v == nil:
		return missing(field)
	case v.SessionID == "":
		return missing("sessionid")
	case v.RoomID == "":
		return missing("roomid")
	}
	return nil
}

func (d *Dialout) check() error {
	switch {
	case d == nil:
		return missing(TypeDialout)
	case d.Type == "":
		return missing("dialout.type")
	case d.Type == "status" && d.Status == nil:
		return missing("dialout.status")
	case d.Type == TypeError && d.Error == nil:
		return missing("dialout.error")
	}
	return nil
}
