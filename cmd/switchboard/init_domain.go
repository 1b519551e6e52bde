package main

import (
	"errors"
	"fmt"
	"io"
	"net/mail"
	"net/url"
	"strings"

	"switchboard/config"
)

// domainSetUp is a server that faces the internet by itself, under its own name.
type domainSetUp struct {
	domain, email, directory string
	cloud                    *url.URL // nil for the built-in chat
	secret, turnSecret       string
}

// check brings what was typed into the form of the file.
func (d *domainSetUp) check() error {
	const typedAround = " \t\r\n\"'<>"
	if strings.Contains(strings.Trim(d.domain, ","), ",") {
		return errors.New("-domain: give one name, and add any others to [acme] domains in the file afterwards")
	}
	var ok bool
	if d.domain, ok = config.Domain(strings.Trim(d.domain, typedAround)); !ok {
		return errors.New("-domain: it must be this server's full host name, such as chat.example.org, without a port or a path")
	} else if d.cloud != nil && strings.TrimSuffix(d.cloud.Host, ":443") == d.domain {
		return errors.New("-domain: it must be another name than Nextcloud's, such as talk.example.org; to share Nextcloud's name and web server, leave out -domain")
	}
	if d.email != "" {
		address, err := mail.ParseAddress(strings.Trim(d.email, " \t\r\n\"'"))
		if err != nil || strings.ContainsAny(address.Address, " \t\"") {
			return errors.New("-email: it must be one email address")
		}
		d.email = address.Address
	}
	if d.directory != "" {
		u, err := url.Parse(strings.Trim(d.directory, typedAround))
		if err != nil || (u.Scheme != "https" && u.Scheme != "http") || u.Hostname() == "" || u.User != nil || strings.Contains(u.RawQuery, " ") {
			return errors.New("-acme: it must be the URL of an ACME directory, such as https://ca.example.org/directory")
		}
		d.directory = u.String()
	}
	return nil
}

func (d *domainSetUp) changes() []string {
	pairs := []string{
		"listen = 127.0.0.1:8080", "listen = :80", "#listen = :443", "listen = :443",
		"#domains = chat.example.org", "domains = " + d.domain, "among them.\n#secret =", "among them.\nsecret = " + randomHex(32),
		"#type = builtin", "type = builtin", "in Talk's settings.\n#secret =", "in Talk's settings.\nsecret = " + d.turnSecret,
	}
	if d.email != "" {
		pairs = append(pairs, "#email = admin@example.org", "email = "+d.email)
	}
	if d.directory != "" {
		pairs = append(pairs, "#directory = https://acme-v02.api.letsencrypt.org/directory", "directory = "+d.directory)
	}
	if d.cloud == nil {
		pairs = append(pairs, "#enabled = false", "enabled = true", "#url = https://chat.example.org", "url = https://"+d.domain,
			"backends = cloud", "#backends = cloud", "urls = https://cloud.example.org", "#urls = https://cloud.example.org", "\nsecret =\n", "\n#secret =\n")
	}
	return pairs
}

func (d *domainSetUp) print(w io.Writer, file string) {
	fmt.Fprintf(w, `1. Add this record to DNS. Add an AAAA record too only if the machine is reached over IPv6.

    %s.  A  (this machine's public IPv4 address)

2. Open these ports to the internet. Behind a NAT, forward each to the same port.

    TCP 80            the redirect to HTTPS
    TCP 443           HTTPS, and calls from networks that allow nothing else
    UDP and TCP 3478  STUN and TURN
    UDP and TCP 3480  calls

3. Start the server. It fetches a certificate, and thereby accepts that authority's terms of service.

    switchboard -config %s

`, d.domain, file)
	if d.directory != "" {
		fmt.Fprint(w, "   If this machine does not trust that authority's own certificate, first name its CA's file in [app] cafile.\n\n")
	}
	if d.cloud == nil {
		fmt.Fprintf(w, "4. Open https://%s/ and sign in as admin, with the password that the first start prints.\n\n", d.domain)
	} else {
		fmt.Fprintf(w, `4. Tell Talk, in Nextcloud's folder and as its user. If it lists other servers already, see docs/moving.md.

    php occ talk:signaling:add https://%[1]s/ %[2]s --verify
    php occ talk:stun:add %[1]s:3478
    php occ talk:turn:add turn %[1]s:3478 udp --secret %[3]s
    php occ talk:turn:add turn,turns %[1]s:443 tcp --secret %[3]s

`, d.domain, d.secret, d.turnSecret)
	}
	fmt.Fprintf(w, "5. Check it all:\n\n    switchboard doctor -config %s\n", file)
}
