package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"switchboard/scripts/deploy"
)

const initUsage = `usage: switchboard init -domain NAME [-nextcloud URL] [-email ADDRESS] [-acme URL] [-config FILE]
       switchboard init -nextcloud URL [-url PUBLIC_URL] [-listen ADDRESS] [-config FILE]
Writes a new server.conf with fresh secrets, and prints the steps that finish the set-up.
With -domain, the server has HTTPS, calls and TURN of its own, for the built-in chat or for Talk.
Without it, the server runs behind Nextcloud's reverse proxy.
`

func randomHex(bytes int) string {
	random := make([]byte, bytes)
	rand.Read(random)
	return fmt.Sprintf("%x", random)
}

func runInit(_ context.Context, args []string, stdout, stderr io.Writer) error {
	flags, path := newFlags("init", initUsage, stderr)
	flags.Lookup("config").Usage = "write this `file` (default: " + defaultConfig + ")"
	nextcloud := flags.String("nextcloud", "", "the `URL` at which users open Nextcloud")
	public := flags.String("url", "", "this server's public `URL` (default: "+deploy.Prefix+" at Nextcloud's host)")
	listen := flags.String("listen", "", "the `address` at which the reverse proxy reaches this server (default: "+deploy.Upstream+")")
	alone := domainSetUp{secret: randomHex(32), turnSecret: randomHex(32)}
	flags.Func("domain", "this server's own host `name`, for which it fetches a certificate", func(name string) error {
		alone.domain = strings.TrimPrefix(alone.domain+","+name, ",") // check refuses a second one.
		return nil
	})
	flags.StringVar(&alone.email, "email", "", "an `address` at which the certificate authority may write to you")
	flags.StringVar(&alone.directory, "acme", "", "the `URL` of another authority's ACME directory (default: Let's Encrypt)")
	err := parseOnlyFlags(flags, args)
	switch {
	case err != nil:
		return err
	case *nextcloud == "" && alone.domain == "":
		flags.Usage()
		return errUsage
	case alone.domain != "" && *public+*listen != "":
		return errors.New("-url and -listen are for a reverse proxy, and with -domain there is none; leave out one or the other")
	case alone.domain == "" && alone.email+alone.directory != "":
		return errors.New("-email and -acme are for the certificate, so they need -domain")
	case *nextcloud != "":
		if alone.cloud, err = parseTypedURL(*nextcloud, "/index.php", "/apps", "/login", "/settings", "/call", "/ocs"); err != nil {
			return fmt.Errorf("-nextcloud: %w", err)
		}
	}
	var plan setUp = &alone
	if alone.domain == "" {
		plan = &proxySetUp{cloud: alone.cloud, secret: alone.secret, public: *public, listen: cmp.Or(*listen, deploy.Upstream)}
	}
	if err := plan.check(); err != nil {
		return err
	}
	changes := append(plan.changes(), "#internalsecret =", "internalsecret = "+randomHex(32), "#hashkey =", "hashkey = "+randomHex(16), "#blockkey =", "blockkey = "+randomHex(16))
	if alone.cloud != nil {
		changes = append(changes, "https://cloud.example.org", alone.cloud.String(), "\nsecret =\n", "\nsecret = "+alone.secret+"\n", "#changedusers = false", "changedusers = true")
	}
	file := cmp.Or(*path, defaultConfig)
	if err := writeNew(file, strings.NewReplacer(changes...).Replace(deploy.ServerConf)); err != nil {
		return err
	}
	fmt.Fprintf(stdout, "Wrote %s, which only this user can read.\n\n", file)
	plan.print(stdout, shellQuote(file))
	return nil
}

// setUp is one way to run the server.
type setUp interface {
	check() error
	// changes returns pairs of a text in the sample file and what takes its place.
	changes() []string
	print(w io.Writer, file string)
}

func writeNew(path, text string) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600) //nolint:gosec // the operator names it
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists already, and is left as it is; move it away, or name another file with -config", path)
	} else if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	err = errors.Join(err, file.Close())
	if err != nil {
		return errors.Join(err, os.Remove(path))
	}
	return nil
}

func shellQuote(word string) string {
	if regexp.MustCompile(`^[\w./-]+$`).MatchString(word) {
		return word
	}
	return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
}
