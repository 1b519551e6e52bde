package database

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// Backup copies a data folder, which may be in use, to a new folder. That
// appears only once it is whole. The database is neither migrated nor changed.
func Backup(ctx context.Context, folder, target string) error {
	folder, folderErr := filepath.Abs(folder)
	target, targetErr := filepath.Abs(target)
	if err := errors.Join(folderErr, targetErr); err != nil {
		return err
	}
	folder, target = followLinks(folder), followLinks(target)
	if _, err := os.Stat(filepath.Join(folder, fileName)); err != nil {
		return fmt.Errorf("there is no database to copy: %w", err)
	}
	if entries, err := os.ReadDir(target); len(entries) > 0 || (err != nil && !errors.Is(err, fs.ErrNotExist)) {
		return fmt.Errorf("%s exists already; name a new or an empty folder", target)
	}
	if inside, err := filepath.Rel(folder, target); err == nil && filepath.IsLocal(inside) {
		return fmt.Errorf("%s is inside the data folder; name a folder outside it", target)
	}
	if err := os.MkdirAll(filepath.Dir(target), 0o700); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(filepath.Dir(target), filepath.Base(target)+".unfinished-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(draft) //nolint:errcheck // gone already after a success
	// Keeps the server from removing contents that the snapshot still names.
	if blobs, err := os.Open(filepath.Join(folder, "files")); err == nil { //nolint:gosec // the operator's folder
		defer blobs.Close()
		_ = syscall.Flock(int(blobs.Fd()), syscall.LOCK_SH)
	}
	if err := errors.Join(snapshot(ctx, folder, draft), copyFiles(folder, draft)); err != nil {
		return err
	}
	_ = syscall.Rmdir(target) // if it is there, it is empty; a broken link stays, and fails the rename
	return os.Rename(draft, target)
}

// followLinks resolves as much of an absolute path as exists.
func followLinks(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	if parent := filepath.Dir(path); parent != path {
		return filepath.Join(followLinks(parent), filepath.Base(path))
	}
	return path
}

func snapshot(ctx context.Context, folder, target string) error {
	pool, err := openFile(filepath.Join(folder, fileName), "mode=ro")
	if err != nil {
		return err
	}
	defer pool.Close() //nolint:errcheck // only read
	path := filepath.Join(target, fileName)
	if _, err := pool.ExecContext(ctx, `VACUUM INTO $1`, path); err != nil {
		return err
	}
	return os.Chmod(path, 0o600)
}

func copyFiles(folder, target string) error {
	source := os.DirFS(folder)
	return fs.WalkDir(source, ".", func(path string, entry fs.DirEntry, err error) error {
		switch to := filepath.Join(target, path); {
		case err != nil, strings.HasPrefix(path, fileName):
		case path == "lost+found" && entry.IsDir(): // at the top of a volume, where only root may read it
			return fs.SkipDir
		case entry.IsDir():
			err = os.MkdirAll(to, 0o700)
		case entry.Type().IsRegular():
			err = copyFile(source, path, to)
		default:
			err = fmt.Errorf("%s is neither a file nor a folder, so it cannot be copied", filepath.Join(folder, path))
		}
		if errors.Is(err, fs.ErrNotExist) {
			return nil // deleted meanwhile
		}
		return err
	})
}

func copyFile(source fs.FS, path, target string) error {
	from, err := source.Open(path)
	if err != nil {
		return err
	}
	defer from.Close() //nolint:errcheck // only read
	info, err := from.Stat()
	if err != nil {
		return err
	}
	to, err := os.OpenFile(target, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // the operator's folder
	if err != nil {
		return err
	}
	_, err = io.Copy(to, from)
	return errors.Join(err, to.Sync(), to.Close(), os.Chtimes(target, info.ModTime(), info.ModTime()))
}
