package certificates

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"

	"switchboard/internal/finding"
)

const (
	maxAnswerBytes = 1 << 20
	directoryCure  = "check that [acme] directory is the URL of an ACME directory"
)

// fault is why an order has failed. An outage has used up none of the tries that an authority allows.
type fault struct {
	problem, cure string
	isOutage      bool
}

// observer reads along with autocert, which drops the reason for a failed challenge, and every error of a renewal.
type observer struct {
	domain *domain
	inUse  context.Context // It ends when the manager is retired.
	next   http.RoundTripper
}

// problem is an error as RFC 8555 has it.
type problem struct{ Type, Detail string }

func (p problem) kind() string { return p.Type[strings.LastIndex(p.Type, ":")+1:] }

// answer has what matters of an error, an authorization or an order.
type answer struct {
	problem
	Error      *problem
	Challenges []struct {
		Type  string
		Error *problem
	}
}

func (o observer) RoundTrip(request *http.Request) (*http.Response, error) {
	if err := o.inUse.Err(); err != nil {
		return nil, err
	}
	response, err := o.next.RoundTrip(request)
	var body []byte
	if err == nil {
		body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
		_ = response.Body.Close()
		response.Body = io.NopCloser(bytes.NewReader(body))
	}
	if err != nil {
		o.domain.fail(unreachable(request.URL.Host, err))
		return nil, err
	}
	o.read(response, body)
	return response, nil
}

func unreachable(host string, err error) fault {
	found := finding.OfRequest(err)
	if found.Check != "certificate" {
		found.Cure = "check [acme] directory, this machine's DNS, and that it may connect to the internet"
	}
	return fault{"the authority at " + host + " cannot be reached: " + found.Detail, found.Cure, true}
}

func (o observer) read(response *http.Response, body []byte) {
	var said answer
	_ = json.Unmarshal(body, &said) // A certificate is no JSON.
	switch status := response.StatusCode; {
	case said.kind() == "badNonce": // The client repeats that by itself.
	case status >= 500:
		o.domain.fail(fault{fmt.Sprintf("the authority is down: %.300s", cmp.Or(said.Detail, response.Status)), "wait; the server tries again by itself", true})
	case status >= 400:
		o.domain.fail(o.refusal(problem{said.Type, cmp.Or(said.Detail, response.Status)}))
	case said.Error != nil && said.Type == "": // A challenge has a type, and comes again in its authorization.
		o.domain.fail(o.refusal(*said.Error))
	}
	for _, challenge := range said.Challenges {
		if challenge.Error == nil {
			continue
		}
		f := o.refusal(*challenge.Error)
		if challenge.Type == "tls-alpn-01" && o.domain.config.OverHTTP {
			o.domain.log.Debug("the authority could not check the name on port 443, and tries port 80", "problem", f.problem)
		} else {
			o.domain.fail(f)
		}
	}
}

func (o observer) refusal(p problem) fault {
	name, cure := o.domain.name, directoryCure
	switch p.kind() {
	case "dns":
		cure = "add an A record for " + name + " with this server's public address, and wait until DNS has it"
	case "connection", "tls", "unauthorized", "incorrectResponse":
		cure = "open ports 80 and 443 to the internet, and check that every A and AAAA record of " + name + " leads to this server, with no proxy in between"
		if ports := o.domain.config.OtherPorts; ports != "" {
			cure = "forward port 443 or 80 to this server, which listens only at " + ports + "; " + cure
		}
		if o.domain.config.Shared != nil { // The authority may have asked another node, which had no answer.
			cure = "check that all nodes reach Redis and have the same [acme] secret; " + cure
		}
	case "rateLimited":
		cure = "wait until the time that it names; keep the data folder, so that a restart needs no new certificate"
	case "caa":
		cure = "allow this authority in the CAA records of " + name
	case "rejectedIdentifier", "unsupportedIdentifier":
		cure = "use a public name of your own in [acme] domains"
	case "invalidContact", "unsupportedContact", "invalidEmail":
		cure = "correct or remove [acme] email"
	case "externalAccountRequired":
		cure = "choose an authority that needs no external account, or use certificate files"
	}
	return fault{problem: fmt.Sprintf("the authority refuses: %.500s", p.Detail), cure: cure}
}

// fail logs only for a renewal. The first fetch logs when it has given up.
func (d *domain) fail(f fault) {
	d.setFault(f)
	if d.fetched.Load() {
		d.log.Error("the certificate could not be renewed; the old one stays, and the next try is within an hour, or at SIGHUP",
			"domain", d.name, "until", d.status().NotAfter, "problem", f.problem, "cure", f.cure)
	}
}
