package bench

import (
	"os"
	"testing"
	"time"
)

func TestLittleCPUTimeIsSeen(t *testing.T) {
	self := running{pid: os.Getpid()}
	for range 100 {
		if cpu, _ := self.usage(); cpu.Round(time.Microsecond)%(10*time.Millisecond) != 0 {
			return
		}
	}
	t.Error("CPU time is counted in whole ticks")
}
