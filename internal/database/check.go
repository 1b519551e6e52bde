package database

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Check reports what would keep Open from working. It creates and migrates nothing.
func Check(ctx context.Context, config Config) (err error) {
	db := new(DB)
	if config.PostgresURL != "" {
		err = db.openPostgres(config.PostgresURL)
	} else if err = checkWritable(config.Folder); err == nil && config.Missing() {
		return nil
	} else if err == nil {
		db.pool, err = openFile(filepath.Join(config.Folder, fileName), "mode=rw")
	}
	if err != nil {
		return err
	}
	defer db.pool.Close() //nolint:errcheck // nothing was written
	probe := `SELECT count(*) FROM sqlite_master`
	if db.postgres != nil {
		probe = `SELECT 1`
	}
	var stored int
	if err := db.pool.QueryRowContext(ctx, probe).Scan(new(int)); err != nil {
		return err
	}
	_ = db.pool.QueryRowContext(ctx, `SELECT max(version_id) FROM goose_db_version`).Scan(&stored) // a new one has no such table
	if known, _ := migrations.ReadDir("migrations"); stored > len(known) {
		return fmt.Errorf("%w: its format is %d, and this one reads up to %d", ErrNewer, stored, len(known))
	}
	return nil
}

// checkWritable asks of a folder that does not exist yet whether it can be made.
func checkWritable(folder string) error {
	info, err := os.Stat(folder)
	switch parent := filepath.Dir(folder); {
	case errors.Is(err, fs.ErrNotExist) && parent != folder:
		return checkWritable(parent)
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is no folder", folder)
	case unix.Access(folder, unix.W_OK) != nil:
		return fmt.Errorf("this user may not write to %s", folder)
	}
	return nil
}
