package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"switchboard/cmd/switchboard/internal/doctor"
	"switchboard/cmd/switchboard/internal/status"
	"switchboard/config"
	"switchboard/internal/finding"
	"switchboard/internal/gate"
	"switchboard/internal/headerlimit"
)

const (
	stopTimeout    = 8 * time.Second // within the 10 s that Docker allows
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 60 << 10 // net/http allows 4 KiB more.
)

// serve runs the server until a signal stops it.
func serve(ctx context.Context, file string, settings *config.Config, stdout io.Writer, log *serverLog) error {
	tuneCollector()
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGHUP)
	defer signal.Stop(signals)
	listeners, err := listenAll(ctx, settings)
	if err != nil {
		return err
	}
	n, err := newNode(ctx, settings, listeners[0].url(), stdout, log)
	if err != nil {
		closeAll(listeners)
		return err
	}
	if limit := doctor.FileLimit(status.FileLimit()); limit.Status == finding.Failure {
		log.Warn("the file limit is low", "problem", limit.Detail, "cure", limit.Cure)
	}
	var servers []*http.Server
	defer func() { stop(ctx, n, servers) }()

	failed, handler := make(chan error, len(listeners)), n.handler()
	for _, l := range listeners {
		server := &http.Server{
			Handler: n.facing(l, handler), ReadTimeout: l.section.ReadTimeout, WriteTimeout: l.section.WriteTimeout,
			IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
			ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug), // mostly scanners' broken requests
		}
		servers = append(servers, server)
		log.Info("listening", "address", l.Addr().String(), "tls", l.secure, "version", version)
		gate.Watch(server)
		go func() { failed <- headerlimit.Serve(server, n.guarded(l)) }()
	}
	if n.certificates != nil {
		n.certificates.Start()
	}
	if n.builtin != nil {
		fmt.Fprintf(stdout, "Open %s/\n", n.builtin.backend.URLs[0])
	}
	var drainCheck <-chan time.Time
	for {
		select {
		case err := <-failed:
			if !errors.Is(err, http.ErrServerClosed) {
				return err
			}
		case <-drainCheck:
			if n.isDrained() {
				log.Info("stopping", "reason", "drained")
				return nil
			}
		case received := <-signals:
			switch received {
			case syscall.SIGHUP:
				n.reload(file)
			case syscall.SIGUSR1:
				log.Info("draining: no new connections; stopping when the last client or call has gone")
				drainCheck = time.Tick(100 * time.Millisecond)
				for _, server := range servers {
					go server.Shutdown(ctx) //nolint:errcheck // stop repeats it
				}
			default:
				log.Info("stopping", "signal", received.String())
				return nil
			}
		}
	}
}

func stop(ctx context.Context, n *node, servers []*http.Server) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	var stopping sync.WaitGroup
	for _, server := range servers {
		stopping.Go(func() { _ = server.Shutdown(ctx) }) // what is left ends with the process
	}
	if err := n.close(ctx); err != nil {
		n.log.Warn("the stop was not clean; some frames may be lost", "problem", err)
	}
	stopping.Wait()
	if n.db != nil {
		_ = n.db.Close() // what was acknowledged has been committed
	}
}
