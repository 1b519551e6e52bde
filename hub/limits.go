package hub

import (
	"cmp"
	"time"
)

// Limits bound what clients and backends can make the hub hold or do. A zero
// field means its default.
type Limits struct {
	FrameBytes         int           // of a client frame; 256 KiB
	FrameDepth         int           // of JSON from a client or a backend; 64
	FramesPerSecond    int           // per session; 1,000
	FrameBurst         int           // 5,000
	RoomRequestBytes   int           // 16 MiB
	OutboxBytes        int           // unconfirmed frames of one session; 16 MiB
	AllOutboxesBytes   int           // a shared frame counts once; 256 MiB
	IncomingBytes      int           // of all frames that have begun to arrive; 64 MiB
	SessionsPerUser    int           // 100
	PendingConnections int           // that have not said hello; 4,096
	TransientBytes     int           // per room; 1 MiB
	HelloTimeout       time.Duration // 10 s
	ResumeWindow       time.Duration // 30 s
}

const (
	maxFrameBytesBeforeHello = 64 << 10
	maxFramesBeforeHello     = 100
	maxErrorBytesBeforeHello = 16 << 10
	guestJoinTimeout         = 10 * time.Second
)

func (l Limits) withDefaults() Limits {
	return Limits{
		FrameBytes:         cmp.Or(l.FrameBytes, 256<<10),
		FrameDepth:         cmp.Or(l.FrameDepth, 64),
		FramesPerSecond:    cmp.Or(l.FramesPerSecond, 1000),
		FrameBurst:         cmp.Or(l.FrameBurst, 5000),
		RoomRequestBytes:   cmp.Or(l.RoomRequestBytes, 16<<20),
		OutboxBytes:        cmp.Or(l.OutboxBytes, 16<<20),
		AllOutboxesBytes:   cmp.Or(l.AllOutboxesBytes, 256<<20),
		IncomingBytes:      cmp.Or(l.IncomingBytes, 64<<20),
		SessionsPerUser:    cmp.Or(l.SessionsPerUser, 100),
		PendingConnections: cmp.Or(l.PendingConnections, 4096),
		TransientBytes:     cmp.Or(l.TransientBytes, 1<<20),
		HelloTimeout:       cmp.Or(l.HelloTimeout, 10*time.Second),
		ResumeWindow:       cmp.Or(l.ResumeWindow, 30*time.Second),
	}
}
