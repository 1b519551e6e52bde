package files_test

import (
	"io"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"switchboard/internal/account"
	"switchboard/internal/database"
	"switchboard/internal/files"
	. "switchboard/internal/testkit"
)

func TestTimeEndsSharesAndFreesTheDisk(t *testing.T) {
	ctx, folder, clock := t.Context(), t.TempDir(), NewClock()
	db := Must(database.Open(ctx, database.Config{Folder: folder}))
	defer db.Close()
	Must(0, account.New(db, nil).Add(ctx, account.NewUser{ID: "alice", Password: "a password"}))
	store := Must(files.Open(db, folder, clock))
	at := func(tx *files.Tx, name string) files.Place { return Must(tx.Place(tx.Home("alice"), []string{name})) }
	change := func(work func(*files.Tx) error) { Must(0, store.Write(ctx, work)) }
	put := func(text string) {
		Must(0, store.Receive(ctx, strings.NewReader(text), 100, func(tx *files.Tx, content files.Blob) error {
			_, err := tx.Put(at(tx, "file"), content, 0)
			return err
		}))
	}
	expectBlobs := func(want int) {
		t.Helper()
		clock.Advance(time.Minute)
		Must(0, store.Collect(ctx))
		if got := Must(filepath.Glob(folder + "/files/*/*")); len(got) != want {
			t.Fatalf("the disk has %q, want %d", got, want)
		}
	}
	put("first")
	put("second")
	expectBlobs(1)

	var twin *files.Node
	link := &files.Share{Sharer: "alice", Type: files.ByLink, Permissions: files.Read, Expires: clock.Now().Add(time.Hour).Unix()}
	change(func(tx *files.Tx) error {
		twin = Must(tx.Copy(at(tx, "file").Item, at(tx, "twin"), true))
		link.NodeID = twin.ID
		tx.SaveShare(link)
		return tx.Remove(at(tx, "file").Item)
	})
	expectBlobs(1)
	content := Must(store.Content(twin))
	defer content.Close()
	HasText(t, string(Must(io.ReadAll(content))), "second")

	for _, want := range []files.Permissions{files.Read, files.Read, 0} { // it lasts through its last day
		change(func(tx *files.Tx) error {
			if got := tx.Granted(link); got != want {
				t.Errorf("the link grants %d, want %d", got, want)
			}
			return nil
		})
		clock.Advance(13 * time.Hour)
	}
	change(func(tx *files.Tx) error { return tx.Remove(at(tx, "twin").Item) })
	expectBlobs(0)
}
