package federation

import (
	"bytes"
	"encoding/json"
)

// tree is a decoded JSON object. A frame is checked and encoded from the same
// tree, so a repeated key cannot show the client something unchecked. All
// methods accept a nil tree.
type tree map[string]any

// decodeTree returns nil for anything but an object.
func decodeTree(data []byte) (t tree) {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber() // Talk for Android cannot read 1.7e+09
	if decoder.Decode(&t) != nil {
		return nil
	}
	return t
}

func (t tree) encode() []byte {
	if t == nil {
		return []byte("{}")
	}
	var buffer bytes.Buffer
	encoder := json.NewEncoder(&buffer)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(t) // what was decoded can be encoded
	return bytes.TrimSpace(buffer.Bytes())
}

func asTree(value any) tree {
	t, _ := value.(map[string]any)
	return t
}

func (t tree) child(key string) tree { return asTree(t[key]) }

func (t tree) text(key string) string {
	text, _ := t[key].(string)
	return text
}

func (t tree) list(key string) []any {
	list, _ := t[key].([]any)
	return list
}

// replace reports whether the field was from, and is now to.
func (t tree) replace(key, from, to string) bool {
	if text, ok := t[key].(string); !ok || text != from {
		return false
	}
	t[key] = to
	return true
}
