// Command switchboard is a signaling server for Nextcloud Talk, and a chat and call server of its own.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"runtime"

	"switchboard/config"
	"switchboard/internal/database"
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
	case errors.Is(err, errReported):
		os.Exit(1)
	case err != nil && !errors.Is(err, flag.ErrHelp):
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

const usage = `usage: switchboard [flags]
       switchboard COMMAND ...

Without a command it serves: as server.conf says, or else the built-in chat on 127.0.0.1:8080.
Any key can also be set as SWITCHBOARD_<SECTION>_<KEY>, such as SWITCHBOARD_HTTP_LISTEN=:8080.
SIGHUP reloads backends, certificates and some limits, SIGUSR1 drains, and SIGTERM stops.
On this machine, /status/ shows its state and what it has refused, and /metrics serves Prometheus.

Commands:
  init -nextcloud URL  write server.conf for Nextcloud Talk, and print the remaining steps
  doctor [-url URL]    say what is wrong, and how to cure it
  bench [PROGRAM...]   measure this or another signaling server under load
  user ...             add users of the built-in chat, and reset their passwords
  exapp ...            register and switch external apps
  backup FOLDER        copy the data folder
  help [COMMAND]       show this, or a command's flags

Flags:
`

// subcommand gets its arguments after -config, which may also stand before its name.
type subcommand func(ctx context.Context, args []string, stdout, stderr io.Writer) error

func subcommands() map[string]subcommand {
	return map[string]subcommand{
		"init": runInit, "doctor": runDoctor, "bench": runBench, "user": runUser, "exapp": runExApp, "backup": runBackup, "help": runHelp,
	}
}

func runHelp(_ context.Context, args []string, stdout, _ io.Writer) error {
	flags, _ := newFlags("help", usage, io.Discard)
	words, _ := parseAmongWords(flags, args)
	if len(words) != 1 || words[0] == "help" || subcommands()[words[0]] == nil {
		words = nil
	}
	return run(append(words, "-help"), stdout, stdout)
}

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
	if command := subcommands()[flags.Arg(0)]; command != nil {
		return command(ctx, append([]string{"-config", *path}, flags.Args()[1:]...), stdout, stderr)
	} else if flags.NArg() > 0 {
		fmt.Fprintf(stderr, "unexpected argument %q; a configuration file is named with -config\n", flags.Arg(0))
		flags.Usage()
		return errUsage
	}
	if *showVersion {
		fmt.Fprintf(stdout, "switchboard version %s/%s\n", version, runtime.Version())
		return nil
	}

	file := findConfig(*path)
	settings, log, err := load(file, stderr)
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
	return errors.Join(serve(ctx, file, settings, stdout, log), stopProfiles())
}

// parseAmongWords lets flags stand before, between and after the words that it returns.
func parseAmongWords(flags *flag.FlagSet, args []string) (words []string, err error) {
	for {
		if err := flags.Parse(args); errors.Is(err, flag.ErrHelp) {
			return nil, err
		} else if err != nil {
			return nil, errUsage
		}
		if flags.NArg() == 0 {
			return words, nil
		}
		words, args = append(words, flags.Arg(0)), flags.Args()[1:]
	}
}

// parseOnlyFlags is for a command that takes no words.
func parseOnlyFlags(flags *flag.FlagSet, args []string) error {
	words, err := parseAmongWords(flags, args)
	if err == nil && len(words) > 0 {
		fmt.Fprintf(flags.Output(), "unexpected argument %q\n", words[0])
		flags.Usage()
		return errUsage
	}
	return err
}

// findConfig returns the file to read, or "" for none.
func findConfig(named string) string {
	if _, err := os.Stat(defaultConfig); named == "" && !errors.Is(err, os.ErrNotExist) {
		return defaultConfig
	}
	return named
}

// load reads the settings, reports their slips, and returns the log that they ask for.
func load(path string, stderr io.Writer) (*config.Config, *serverLog, error) {
	settings, err := config.Load(findConfig(path), os.Environ())
	log := newLog(stderr)
	log.follow(settings)
	log.warnOf(settings)
	return settings, log, err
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
