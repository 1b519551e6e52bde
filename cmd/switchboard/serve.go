package main

import (
	"context"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"switchboard/config"
)

const (
	stopTimeout    = 5 * time.Second
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 64 << 10
)

// serve runs the server until a signal stops it.
func serve(ctx context.Context, settings *config.Config, log *slog.Logger) error {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGHUP)
	defer signal.Stop(signals)
	n, err := newNode(settings, log)
	if err != nil {
		return err
	}
	var servers []*http.Server
	defer func() { stop(ctx, n, servers, log) }()

	failed := make(chan error, len(settings.HTTP.Addresses)+len(settings.HTTPS.Addresses))
	for _, section := range []config.Listener{settings.HTTP, settings.HTTPS} {
		server := &http.Server{
			Handler: n.routes, ReadTimeout: section.ReadTimeout, WriteTimeout: section.WriteTimeout,
			IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderBytes,
			ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug), // mostly scanners' broken handshakes
		}
		servers = append(servers, server)
		for _, address := range section.Addresses {
			listener, err := listen(ctx, section, address)
			if err != nil {
				return err
			}
			log.Info("listening", "address", listener.Addr().String(), "tls", section.Certificate != nil, "version", version)
			go func() { failed <- server.Serve(listener) }()
		}
	}
	for {
		select {
		case err := <-failed:
			return err
		case received := <-signals:
			if received == syscall.SIGHUP {
				log.Warn("the configuration is read only at the start; restart to apply changes")
				continue
			}
			log.Info("stopping", "signal", received.String())
			return nil
		}
	}
}

func stop(ctx context.Context, n *node, servers []*http.Server, log *slog.Logger) {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	var stopping sync.WaitGroup
	for _, server := range servers {
		stopping.Go(func() { _ = server.Shutdown(ctx) }) // what is left ends with the process
	}
	if err := n.close(ctx); err != nil {
		log.Warn("some clients did not take their last frames in time")
	}
	stopping.Wait()
}
