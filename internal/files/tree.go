package files

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"switchboard/internal/apps"
	"switchboard/internal/database"
)

const (
	maxNameBytes = 255
	maxDepth     = 128
)

// Split returns a path's names, composed, so that both spellings of an accent are one file.
func Split(text string) ([]string, error) {
	names := strings.FieldsFunc(norm.NFC.String(text), func(r rune) bool { return r == '/' })
	for _, name := range names {
		if name == "." || name == ".." || len(name) > maxNameBytes || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
			return nil, Refuse(http.StatusBadRequest, "A name must be UTF-8 of at most %d bytes, without control characters, and neither . nor ..", maxNameBytes)
		}
	}
	if len(names) > maxDepth {
		return nil, Refuse(http.StatusBadRequest, "A path may have at most %d names.", maxDepth)
	}
	return names, nil
}

// Item is a node as someone sees it.
type Item struct {
	*Node
	// Path is where they see it.
	Path    string
	Allowed Permissions
	// Viewer is empty for whoever has a share's token.
	Viewer string
	// Foreign is set within a share.
	Foreign bool
	// Mounted are the shares that put this very item into the viewer's tree.
	Mounted []*Share
	// Remote is set for what lies on another server, at RemotePath. Node then holds little.
	Remote     *Remote
	RemotePath string
}

// IsTop reports whether nothing is above the item.
func (i *Item) IsTop() bool { return i.Path == "/" }

// Home returns the top of a user's tree.
func (t *Tx) Home(userID string) *Item {
	return &Item{Node: t.root(userID), Path: "/", Allowed: All, Viewer: userID}
}

// Top returns the top of what a share's token opens, or nil.
func (t *Tx) Top(s *Share) *Item {
	if n, granted := t.Node(s.NodeID), t.Granted(s); n != nil && granted != 0 {
		return &Item{Node: n, Path: "/", Allowed: granted, Foreign: true}
	}
	return nil
}

func (i *Item) child(n *Node) *Item {
	return &Item{Node: n, Path: path.Join(i.Path, n.Name), Allowed: i.Allowed, Viewer: i.Viewer, Foreign: i.Foreign}
}

// child returns what a folder has under name, or nil.
func (t *Tx) child(folder *Item, name string) *Item {
	if folder.Remote != nil {
		within := folder.child(&Node{Name: name})
		within.Remote, within.RemotePath = folder.Remote, path.Join(folder.RemotePath, name)
		return within
	}
	if n := t.node(`n.parent_id = $1 AND n.name = $2`, folder.ID, name); n != nil {
		return folder.child(n)
	}
	for _, mount := range t.Mounts(folder) {
		if mount.Path == "/"+name {
			return mount
		}
	}
	return nil
}

// Walk follows names down from an item. It returns nil where they end early.
func (t *Tx) Walk(item *Item, names []string) *Item {
	for _, name := range names {
		if item != nil {
			item = t.child(item, name)
		}
	}
	return item
}

// Children returns what a folder holds.
func (t *Tx) Children(folder *Item) (items []*Item) {
	for _, n := range t.nodes(`n.parent_id = $1 ORDER BY n.name`, folder.ID) {
		items = append(items, folder.child(n))
	}
	return append(items, t.Mounts(folder)...)
}

// Mounts returns what has been shared with a user, if folder is the top of their tree.
func (t *Tx) Mounts(folder *Item) (mounts []*Item) {
	if !folder.IsTop() || folder.Viewer == "" {
		return nil
	}
	place := func(n *Node, wanted string) *Item {
		mount := &Item{Node: n, Viewer: folder.Viewer, Foreign: true, Path: "/" + wanted}
		taken := func(other *Item) bool { return other.Path == mount.Path }
		for i := 2; slices.ContainsFunc(mounts, taken) || t.node(`n.parent_id = $1 AND n.name = $2`, folder.ID, mount.Path[1:]) != nil; i++ {
			mount.Path = "/" + numbered(wanted, i)
		}
		mounts = append(mounts, mount)
		return mount
	}
	byNode := map[int64]*Item{}
	for _, s := range t.Received(folder.Viewer) {
		granted, n := t.Granted(s), t.Node(s.NodeID)
		if granted == 0 || n == nil || t.line(n)[0].owner == folder.Viewer {
			continue
		}
		if byNode[n.ID] == nil {
			chosen := database.Values[string](t.Q, `SELECT name FROM mounts WHERE share_id = $1 AND user_id = $2`, s.ID, folder.Viewer)
			byNode[n.ID] = place(n, append(chosen, n.Name)[0])
		}
		byNode[n.ID].Allowed |= granted
		byNode[n.ID].Mounted = append(byNode[n.ID].Mounted, s)
	}
	if !t.Off(apps.Federation) {
		for _, remote := range t.Remotes(`user_id = $1 AND accepted`, folder.Viewer) {
			mount := place(&Node{Name: remote.Name}, remote.Name)
			mount.Allowed, mount.Remote, mount.RemotePath = Read, remote, "/"
		}
	}
	return mounts
}

// numbered shortens a name where the number would make it too long to ask for.
func numbered(name string, number int) string {
	stem := strings.TrimSuffix(name, path.Ext(name))
	end := fmt.Sprintf(" (%d)%s", number, name[len(stem):])
	if len(end) > maxNameBytes {
		stem, end = name, fmt.Sprintf(" (%d)", number)
	}
	return strings.ToValidUTF8(stem[:min(len(stem), maxNameBytes-len(end))], "") + end
}

// pinMounts keeps a numbered share from taking the name that an item is about to give up.
// Otherwise the viewer's next upload under that name would replace someone else's file.
func (t *Tx) pinMounts(leaving *Item) {
	if leaving.Viewer == "" || path.Dir(leaving.Path) != "/" {
		return
	}
	for _, mount := range t.Mounts(t.Home(leaving.Viewer)) {
		for _, s := range mount.Mounted {
			if name := mount.Path[1:]; name != mount.Name {
				t.nameMount(s, leaving.Viewer, name)
			}
		}
	}
}

// Version is an item's entity tag. That of a user's tree also covers what is shared with them.
func (t *Tx) Version(item *Item) string {
	tag := item.ETag
	for _, mount := range t.Mounts(item) {
		tag = fmt.Sprintf("%.10x", sha256.Sum256(fmt.Append(nil, tag, mount.Path, mount.ETag, mount.Allowed)))
	}
	return `"` + tag + `"`
}

// Locate returns the path at which a user sees a node, or "".
func (t *Tx) Locate(userID string, n *Node) string {
	line := t.line(n)
	if line[0].owner == userID {
		return pathOf("/", line[1:])
	}
	mounts := t.Mounts(t.Home(userID))
	for i, ancestor := range slices.Backward(line) {
		if at := slices.IndexFunc(mounts, func(mount *Item) bool { return mount.ID == ancestor.ID }); at >= 0 {
			return pathOf(mounts[at].Path, line[i+1:])
		}
	}
	return ""
}
