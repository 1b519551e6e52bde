package logs_test

import (
	"log/slog"
	"testing"
	"testing/synctest"
	"time"

	"switchboard/internal/logs"
	"switchboard/internal/testkit"
)

func TestFloodOfOneMessageIsCountedNotPrinted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		printed := testkit.NewLog(t)
		log := slog.New(logs.Limit(printed.Logger().Handler()))
		for i := range 100 {
			log.With("n", i).Warn("flood")
		}
		log.Warn("other")
		time.Sleep(10 * time.Second)
		log.Warn("flood")
		if len(printed.Lines("flood")) != 21 || len(printed.Lines("other")) != 1 || len(printed.Lines("similar_left_out=80")) != 1 {
			t.Error("wrong lines were printed")
		}
	})
}
