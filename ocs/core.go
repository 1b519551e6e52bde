package ocs

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
)

// Clients choose their behaviour by this Nextcloud version, whose API is the one served.
const (
	apiMajor   = 30
	apiVersion = "30.0.0"
)

func (s *Server) core() Module {
	return Module{
		Routes: []Route{
			{Pattern: "GET /cloud/capabilities", Handle: s.capabilities, Public: true, Scope: ScopeBasic},
			{Pattern: "GET /config", Handle: siteConfig, Public: true},
		},
		Capabilities: func(*Request) map[string]any { return map[string]any{"core": map[string]any{"pollinterval": 60}} },
	}
}

func (s *Server) capabilities(r *Request) (Reply, error) {
	modules, err := s.enabledModules(r.Context())
	if err != nil {
		return Reply{}, err
	}
	all := map[string]any{}
	for _, module := range modules {
		if module.Capabilities != nil {
			maps.Copy(all, module.Capabilities(r))
		}
	}
	data, err := json.Marshal(map[string]any{
		"version":      map[string]any{"major": apiMajor, "minor": 0, "micro": 0, "string": apiVersion, "edition": "", "extendedSupport": false},
		"capabilities": all,
	})
	if r.HasSeen(fmt.Sprintf(`"%.16x"`, sha256.Sum256(data))) {
		return Reply{Code: http.StatusNotModified}, err
	}
	return Reply{Data: json.RawMessage(data)}, err
}

func siteConfig(r *Request) (Reply, error) {
	base := r.BaseURL()
	return Reply{Data: map[string]string{
		"version": "1.7", "website": "Switchboard", "host": base.Host, "contact": "", "ssl": fmt.Sprint(base.Scheme == "https"),
	}}, nil
}

func serveStatus(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	WriteJSON(w, http.StatusOK, map[string]any{
		"installed": true, "maintenance": false, "needsDbUpgrade": false, "version": apiVersion + ".0",
		"versionstring": apiVersion, "edition": "", "productname": "Switchboard", "extendedSupport": false,
	})
}

func (s *Server) serveDiscovery(w http.ResponseWriter, r *http.Request) {
	modules, err := s.enabledModules(r.Context())
	if err != nil {
		http.Error(w, "The database does not answer.", http.StatusServiceUnavailable)
		return
	}
	services := map[string]any{} // the paths are relative to the server's URL, path and all
	for _, module := range modules {
		for name, paths := range module.Services {
			services[name] = map[string]any{"version": 1, "endpoints": paths}
		}
	}
	w.Header().Set("Access-Control-Allow-Origin", "*")
	WriteJSON(w, http.StatusOK, map[string]any{"version": 2, "services": services})
}
