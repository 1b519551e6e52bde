package config

import (
	"fmt"
	"strings"
)

// checkUnsupported refuses what this server cannot honour, and points out what it ignores.
func checkUnsupported(s *settings) {
	if kind := s.get("backend", "backendtype"); !strings.EqualFold(kind.text(), "static") && kind.raw != "" {
		kind.fail(fmt.Sprintf("= %.20s is not supported", firstLine(kind.raw)), "remove it, and list the backends in [backend] backends")
	}
	for _, ignored := range []struct{ section, key, why string }{
		{"geoip", "license", "it serves media proxies, which are not supported"},
		{"geoip", "url", "it serves media proxies, which are not supported"},
		{"etcd", "endpoints", "etcd is not supported"},
		{"etcd", "discoverysrv", "etcd is not supported"},
	} {
		if v := s.get(ignored.section, ignored.key); v.raw != "" {
			v.warn("has no effect: "+ignored.why, "remove it")
		}
	}
	for section, keys := range map[string]string{
		"sessions": "hashkey blockkey",
		"backend":  "backendprefix",
		"mcu":      "proxytimeout urltype skipverify token_id token_key dnsdiscovery keyprefix",
		"etcd":     "discoveryservice clientkey clientcert cacert loglevel",
		"grpc":     "listen servercertificate serverkey serverca clientcertificate clientkey clientca targettype dnsdiscovery",
	} {
		for key := range strings.FieldsSeq(keys) {
			s.known[name{section, key}] = true
		}
	}
}
