package config

import (
	"cmp"
	"net"
	"net/mail"
	"net/url"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/net/idna"
)

// ACME is the [acme] section. It is off without Domains.
type ACME struct {
	Domains   []string // in lower case and ASCII
	Directory string   // empty for Let's Encrypt
	Email     string
	Folder    string
	// Secret encrypts what the nodes of a cluster share.
	Secret string
	Where  string // This is the place of the folder's setting, for a Problem.
}

func readACME(s *settings) ACME {
	get := func(key string) value { return s.get("acme", key) }
	domains, directory, email, folder := get("domains"), get("directory"), get("email"), get("folder")
	a := ACME{Directory: directory.text(), Email: strings.TrimPrefix(email.text(), "mailto:"), Secret: get("secret").secret(), Where: folder.where}
	a.Folder = cmp.Or(folder.text(), filepath.Join(cmp.Or(s.get("builtin", "data").raw, "data"), "certificates"))
	if domains.raw == "" {
		for _, v := range []value{directory, email, folder} {
			if v.raw != "" {
				v.warn("has no effect without domains", "set [acme] domains, or remove it")
			}
		}
		return ACME{}
	}
	for _, item := range domains.list() {
		name, ok := Domain(item)
		if !ok {
			domains.fail("has "+domains.quote(item)+", which is no name that a certificate can be ordered for",
				domains.cureFor(item, "write full host names, such as chat.example.org, without a port or a wildcard"))
			return ACME{Domains: []string{"invalid"}} // The other keys are judged as if it were right.
		} else if !slices.Contains(a.Domains, name) {
			a.Domains = append(a.Domains, name)
		}
	}
	if len(a.Domains) == 0 {
		domains.fail("has no name", "write the server's host name, such as chat.example.org")
	}
	if u, err := url.Parse(a.Directory); a.Directory != "" && (err != nil || u.Hostname() == "" || (u.Scheme != "https" && u.Scheme != "http") || u.User != nil) {
		directory.fail("is no web address", directory.cureFor(a.Directory, "write the URL of the authority's ACME directory, or remove it for Let's Encrypt"))
	}
	if address, err := mail.ParseAddress(a.Email); err == nil {
		a.Email = address.Address
	} else if a.Email != "" {
		email.fail("is no email address", email.cureFor(a.Email, "write one address, or remove it"))
	}
	if isQuoted(a.Folder) {
		folder.fail("is in quotes", "remove the quotes")
	}
	return a
}

// Domain takes a host name as people type it or copy it from a browser, and returns it as a certificate has it.
func Domain(text string) (name string, ok bool) {
	name = strings.TrimPrefix(strings.TrimPrefix(strings.ToLower(text), "https://"), "http://")
	name, err := idna.Lookup.ToASCII(strings.TrimSuffix(strings.TrimSuffix(strings.TrimRight(name, "/"), ":443"), "."))
	return name, err == nil && len(name) <= 253 && isHostName.MatchString(name) && strings.Contains(name, ".") && !strings.HasSuffix(name, ".")
}

func (c *Config) checkACME(s *settings) {
	if len(c.ACME.Domains) == 0 {
		return
	}
	if c.Cluster.hasOtherNodes() && c.ACME.Secret == "" {
		s.get("acme", "secret").fail("is needed in a cluster, whose nodes share the certificate through Redis", "set it to the same long random text on every node")
	}
	switch public := c.Builtin.URL; {
	case !c.Builtin.Enabled:
	case public == nil:
		c.Builtin.URL = &url.URL{Scheme: "https", Host: strings.TrimSuffix(net.JoinHostPort(c.ACME.Domains[0], c.HTTPSPort()), ":443")}
	default:
		if name, _ := Domain(public.Hostname()); public.Scheme != "https" || !slices.Contains(c.ACME.Domains, name) {
			s.get("builtin", "url").warn("does not lead to HTTPS at one of [acme] domains", "correct it, or remove it to use the first of them")
		}
	}
}
