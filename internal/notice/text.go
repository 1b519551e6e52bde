package notice

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// The limits, in bytes, on the templates that callers send.
const (
	MaxSubject = 255
	MaxMessage = 4000
)

const maxParameterBytes = 16 << 10

var placeholder = regexp.MustCompile(`\{[\w.-]+\}`)

// Text is Nextcloud's rich text: a template, and what its {placeholders} stand for.
type Text struct {
	Template   string               `json:"template,omitempty"`
	Parameters map[string]Parameter `json:"parameters,omitempty"`
}

// Parameter has a type, an id and a name, and whatever else its type brings.
type Parameter map[string]any

// Named returns a parameter with nothing else.
func Named(kind, id, name string) Parameter { return Parameter{"type": kind, "id": id, "name": name} }

// Plain is the text for a client that knows no placeholders.
func (t Text) Plain() string {
	return placeholder.ReplaceAllStringFunc(t.Template, func(match string) string {
		if name, ok := t.Parameters[strings.Trim(match, "{}")]["name"].(string); ok {
			return name
		}
		return match
	})
}

// ParseText takes a caller's template, and its parameters as a JSON object or nothing.
func ParseText(template string, parameters []byte) (Text, error) {
	t := Text{Template: template}
	if len(parameters) > maxParameterBytes {
		return t, fmt.Errorf("the parameters may have at most %d bytes", maxParameterBytes)
	}
	if given := strings.TrimSpace(string(parameters)); given != "" && given != "[]" && json.Unmarshal(parameters, &t.Parameters) != nil {
		return t, errors.New("the parameters must be a JSON object of objects")
	}
	for key, p := range t.Parameters {
		if _, named := p["name"].(string); !named || p["type"] == nil || p["id"] == nil {
			return t, fmt.Errorf("the parameter %.40q needs a type, an id and a name", key)
		}
	}
	return t, nil
}
