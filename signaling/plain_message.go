package signaling

import (
	"bytes"
	"unicode/utf8"
)

// scanPlainMessage is the hot path: a message in its usual spelling, read as the decoder would.
// For any other frame, valid or not, it returns nil.
func scanPlainMessage(data []byte, maxDepth int) *ClientFrame {
	const envelopeDepth, deepest = 2, 1000 // the decoder has a bound of its own
	var frame ClientFrame
	var message Message
	s, seen := scanner{data: data}, false
	if !s.fields(func(name []byte) bool {
		switch string(name) {
		case "id":
			return s.plainText(&frame.ID)
		case "type":
			return s.plainText(&frame.Type) && frame.Type == TypeMessage
		}
		seen = !seen // false for a second one
		return seen && string(name) == TypeMessage && s.message(&message, min(maxDepth, deepest)-envelopeDepth)
	}) || !seen || s.peek() != 0 || s.at < len(data) || maxDepth <= envelopeDepth || !utf8.Valid(data) {
		return nil
	}
	both := &struct {
		ClientFrame
		body Message
	}{frame, message}
	both.Message = &both.body
	return &both.ClientFrame
}

func (s *scanner) message(m *Message, dataDepth int) bool {
	return s.fields(func(name []byte) bool {
		if string(name) == "recipient" {
			return s.address(&m.Recipient)
		}
		s.peek()
		start := s.at
		ok := string(name) == "data" && s.value(dataDepth)
		m.Data = s.data[start:s.at:s.at]
		return ok
	})
}

func (s *scanner) address(a *Address) bool {
	return s.fields(func(name []byte) bool {
		switch string(name) {
		case "type":
			return s.plainText(&a.Type)
		case "sessionid":
			return s.plainText(&a.SessionID)
		}
		return string(name) == "userid" && s.plainText(&a.UserID)
	})
}

func (s *scanner) plainText(into *string) bool {
	text, ok := s.text()
	for _, known := range [...]string{TypeMessage, ToSession, ToRoom, ToCall} {
		if string(text) == known {
			*into = known // which needs no memory
			return true
		}
	}
	*into = string(text)
	return ok && bytes.IndexByte(text, '\\') < 0
}
