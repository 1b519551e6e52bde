package dav

import (
	"strconv"
	"strings"

	"switchboard/internal/files"
)

// search takes only the query for one file id, which clients send after a move or a copy.
func (c *call) search() error {
	request, err := readXML(c.r.Body, "searchrequest")
	query := request.find("basicsearch")
	condition := query.find("where").find("eq")
	property, literal := condition.find("prop").elements(), condition.find("literal")
	if err != nil || c.user == "" || len(property) != 1 || property[0].Name.Local != "fileid" || literal == nil || len(literal.children) != 1 {
		return errUnsupported()
	}
	id, _ := strconv.ParseInt(strings.TrimSuffix(strings.TrimSpace(literal.children[0].text), c.Instance), 10, 64) // oc:id or oc:fileid
	var found []*files.Item
	if err := c.Files.Read(c.r.Context(), func(t *files.Tx) error {
		top, err := c.top(t)
		if n := t.Node(id); n != nil && err == nil {
			names, _ := files.Split(t.Locate(c.user, n))
			if item := t.Walk(top, names); item != nil && item.ID == id {
				found = append(found, item)
			}
		}
		return err
	}); err != nil {
		return err
	}
	l := &listing{call: c, wanted: query.find("select").find("prop").elements()}
	return l.answer(found, 0)
}
