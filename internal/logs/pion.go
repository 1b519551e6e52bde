package logs

import (
	"io"

	"github.com/pion/logging"
)

// SilentPion keeps pion's logs out of ours, since a client can cause them at will.
type SilentPion struct{}

// NewLogger implements logging.LoggerFactory.
func (SilentPion) NewLogger(scope string) logging.LeveledLogger {
	return logging.NewDefaultLeveledLoggerForScope(scope, logging.LogLevelDisabled, io.Discard)
}
