// Command switchboard is a signaling server for Nextcloud Talk, and a chat and call server of its own.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime"

	"switchboard/config"
	"switchboard/internal/database"
	"switchboard/internal/logs"
)

// version is replaced by the linker in a release build.
var version = "0.1.0"

const defaultConfig = "server.conf"

var (
	errUsage      = errors.New("wrong usage")
	errBuiltinOff = errors.New("these settings leave the built-in backend off; set [builtin] enabled = true, or name another file with -config")
)

func main() {
	switch err := run(os.Args[1:], os.Stdout, os.Stderr); {
	case errors.Is(err, errUsage):
		os.Exit(2)
	case err != nil && !errors.Is(err, flag.ErrHelp):
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

const usage = `usage: switchboard [flags]        serve; without settings, the built-in chat on 127.0.0.1:8080
       switchboard user ...       add users and reset passwords
       switchboard exapp ...      register and switch external apps
       switchboard backup FOLDER  copy the data folder
`

func newFlags(name, usage string, stderr io.Writer) (flags *flag.FlagSet, configPath *string) {
	flags = flag.NewFlagSet(name, flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() {
		fmt.Fprint(stderr, usage)
		flags.PrintDefaults()
	}
	return flags, flags.String("config", "", "read the settings from this `file` (default: "+defaultConfig+", if it exists)")
}

func run(args []string, stdout, stderr io.Writer) error {
	ctx := context.Background()
	flags, path := newFlags("switchboard", usage, stderr)
	showVersion := flags.Bool("version", false, "print the version and exit")
	checkOnly := flags.Bool("check", false, "check the settings, print a summary and exit")
	cpuProfile := flags.String("cpuprofile", "", "write a CPU profile to this `file` on exit")
	memProfile := flags.String("memprofile", "", "write a memory profile to this `file` on exit")
	if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
		return err
	} else if err != nil {
		return errUsage
	}
	commands := map[string]func(ctx context.Context, args []string, stdout, stderr io.Writer) error{"user": runUser, "exapp": runExApp, "backup": runBackup}
	if command := commands[flags.Arg(0)]; command != nil {
		return command(ctx, append([]string{"-config", *path}, flags.Args()[1:]...), stdout, stderr)
	} else if flags.NArg() > 0 {
		fmt.Fprintf(stderr, "unexpected argument %q; a configuration file is named with -config\n%s", flags.Arg(0), usage)
		return errUsage
	}
	if *showVersion {
		fmt.Fprintf(stdout, "switchboard version %s/%s\n", version, runtime.Version())
		return nil
	}

	settings, log, err := load(*path, stderr)
	if err != nil {
		return err
	}
	if *checkOnly {
		summarise(stdout, settings)
		return nil
	}
	stopProfiles, err := startProfiles(*cpuProfile, *memProfile)
	if err != nil {
		return err
	}
	return errors.Join(serve(ctx, settings, stdout, log), stopProfiles())
}

// load reads the settings, reports their slips, and returns the log that they ask for.
func load(path string, stderr io.Writer) (*config.Config, *slog.Logger, error) {
	if _, err := os.Stat(defaultConfig); path == "" && !errors.Is(err, os.ErrNotExist) {
		path = defaultConfig
	}
	settings, err := config.Load(path, os.Environ())
	level := slog.LevelInfo
	if settings.Debug {
		level = slog.LevelDebug
	}
	handler := slog.NewTextHandler(stderr, &slog.HandlerOptions{Level: level})
	for _, problem := range settings.Warnings {
		slog.New(handler).Warn("configuration", "where", problem.Where, "problem", problem.What, "cure", problem.Cure)
	}
	return settings, slog.New(logs.Limit(handler)), err
}

// openBuiltin is load for a command that works on the built-in backend's data. Only with create does it start a database.
func openBuiltin(ctx context.Context, path string, create bool, stderr io.Writer) (*config.Config, *database.DB, error) {
	settings, _, err := load(path, stderr)
	if err != nil {
		return nil, nil, err
	} else if !settings.Builtin.Enabled {
		return nil, nil, errBuiltinOff
	}
	storage := settings.Builtin.Storage
	if (database.Config{Folder: storage.Data, PostgresURL: storage.Database}).Missing() {
		const cure = "to reach a server's data, run this in its folder, or name its settings with -config"
		if !create {
			return nil, nil, fmt.Errorf("there is no database in %q; %s", storage.Data, cure)
		}
		fmt.Fprintf(stderr, "Starting a new database in %q; %s.\n", storage.Data, cure)
	}
	db, err := openDatabase(ctx, storage)
	return settings, db, err
}
