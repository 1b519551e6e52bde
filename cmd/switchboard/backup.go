package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"switchboard/internal/database"
)

const backupUsage = `usage: switchboard backup FOLDER
Copies the data folder, also while the server runs. The copy is itself a data folder.
`

func runBackup(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	flags, path := newFlags("backup", backupUsage, stderr)
	words, err := parseAmongWords(flags, args)
	if err != nil {
		return err
	}
	if len(words) != 1 {
		flags.Usage()
		return errUsage
	}
	all, _, err := load(*path, stderr)
	if err != nil {
		return err
	}
	settings, kept := all.Storage()
	if !kept {
		return errBuiltinOff
	}
	if settings.Database != "" {
		return errors.New("the data is in PostgreSQL; back it up with pg_dump")
	}
	if err := database.Backup(ctx, settings.Data, words[0]); err != nil {
		return fmt.Errorf("no backup was made: %w", err)
	}
	fmt.Fprintf(stdout, "Copied %s to %s\n", settings.Data, words[0])
	return nil
}
