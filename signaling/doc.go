// Package signaling is the wire protocol: the frames that clients and the
// server exchange, the requests between the server and a backend, and the
// checksum that signs those. It does no I/O.
package signaling
