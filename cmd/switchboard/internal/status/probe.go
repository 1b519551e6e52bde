package status

import (
	"net/http"
	"net/netip"

	"switchboard/internal/clientaddr"
	"switchboard/ocs"
)

// ProbePath is open to all. It tells a caller how its own request has arrived.
const ProbePath = "/api/v1/probe"

// Probe is what the doctor learns of the reverse proxy.
type Probe struct {
	// Direct is set if the connection is from the address and port in the parameter "from".
	Direct bool `json:"direct"`
	// Forwarded is set if a header names a client.
	Forwarded bool `json:"forwarded"`
	// Trusted is set if such a header counts.
	Trusted bool `json:"trusted"`
	// Client is the address that the server takes for the caller's.
	Client netip.Addr `json:"client"`
}

// ServeProbe needs the request as it came.
func ServeProbe(w http.ResponseWriter, r *http.Request, proxies []netip.Prefix) {
	ocs.WriteJSON(w, http.StatusOK, Probe{
		Direct: r.URL.Query().Get("from") == r.RemoteAddr, Forwarded: r.Header.Get("X-Real-IP")+r.Header.Get("X-Forwarded-For") != "",
		Trusted: clientaddr.IsFromProxy(r, proxies), Client: clientaddr.Of(r, proxies),
	})
}
