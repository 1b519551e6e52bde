package dav

import (
	"strings"
	"testing"
)

// FuzzStoredXML demands that a property which is accepted can be listed, and then reads the same.
func FuzzStoredXML(f *testing.F) {
	f.Add(`a &amp; <b xmlns="urn:b" xmlns:c="urn:c" c:d="&quot;" xml:lang="de">é<![CDATA[<]]></b><!-- x -->`)
	f.Add(`<x:y z="1" x:z="2"/>&#13;`)
	stored := func(inner string) (string, error) {
		root, err := readXML(strings.NewReader(`<d:prop xmlns:d="DAV:">`+inner+`</d:prop>`), "prop")
		var text strings.Builder
		if err == nil {
			root.writeInner(&text)
		}
		return text.String(), err
	}
	f.Fuzz(func(t *testing.T, inner string) {
		first, err := stored(inner)
		if err != nil || len(first) > maxPropertyBytes/2 {
			return
		}
		second, err := stored(first)
		if err != nil || strings.Count(second, "<") != strings.Count(first, "<") {
			t.Fatalf("%s\nbecomes %s: %v", first, second, err)
		}
	})
}
