package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/findings"
)

type metricsServer struct{ registry *prometheus.Registry }

// listenForMetrics runs before the mount, so that a bad address leaves nothing
// mounted. Without an address it returns nil.
func listenForMetrics(address string, log *slog.Logger) (*os.File, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, unix.EADDRNOTAVAIL) && os.Getenv("NOTIFY_SOCKET") != "" { // the unit starts before the network
		log.Warn("the address for metrics is not this machine's yet", "address", address)
		early := net.ListenConfig{Control: func(_, _ string, socket syscall.RawConn) error {
			return socket.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
		}}
		listener, err = early.Listen(context.Background(), "tcp", address)
	}
	if err != nil {
		return nil, fmt.Errorf("metrics: %w: use a free address such as 127.0.0.1:9464", err)
	}
	defer func() { _ = listener.Close() }()
	log.Info("serving metrics", "address", listener.Addr().String())
	return listener.(*net.TCPListener).File()
}

func newMetrics(options *daemon.Options) *metricsServer {
	waits := prometheus.NewHistogram(prometheus.HistogramOpts{
		Name: "rlfs_wait_seconds", Help: "How long blocked requests slept, whatever their result.",
		Buckets: prometheus.ExponentialBuckets(100e-6, 4, 11),
	})
	options.OnWait = func(d time.Duration) { waits.Observe(d.Seconds()) }
	m := &metricsServer{prometheus.NewRegistry()}
	m.registry.MustRegister(waits)
	return m
}

func (m *metricsServer) serve(socket *os.File, server *daemon.Server, restarts int) {
	defer socket.Close()
	listener, err := net.FileListener(socket)
	if err != nil {
		return
	}
	counter := func(name, help string, pick func(daemon.Stats) uint64) {
		m.registry.MustRegister(prometheus.NewCounterFunc(prometheus.CounterOpts{Name: name, Help: help}, func() float64 {
			return float64(pick(server.Stats()))
		}))
	}
	counter("rlfs_grants_total", "Locks and conversions granted.", func(s daemon.Stats) uint64 { return s.Grants })
	counter("rlfs_conflicts_total", "Requests refused because of another owner's lock.", func(s daemon.Stats) uint64 { return s.Conflicts })
	counter("rlfs_deadlocks_total", "Waits refused with EDEADLK.", func(s daemon.Stats) uint64 { return s.Deadlocks })
	counter("rlfs_reaped_owners_total", "Dead owners that this mount removed from tables.", func(s daemon.Stats) uint64 { return s.Reaped })
	counter("rlfs_restarts_total", "Servers started in place of another, after a death or by 'rlfs restart'.", func(daemon.Stats) uint64 { return uint64(restarts) })
	for _, kind := range findings.Kinds {
		options := prometheus.CounterOpts{
			Name: "rlfs_findings_total", Help: "Faults that a plain disk would have had, as 'rlfs audit' reports them.",
			ConstLabels: prometheus.Labels{"kind": string(kind)},
		}
		m.registry.MustRegister(prometheus.NewCounterFunc(options, func() float64 { return float64(server.Findings(kind)) }))
	}
	gauge := func(name, help string, read func() float64) {
		m.registry.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read))
	}
	gauge("rlfs_refused_processes", "Processes that were refused a lock in the last 10 s, and have not got it since.", func() float64 {
		processes, _ := server.Refusals().Waiting()
		return float64(processes)
	})
	gauge("rlfs_longest_refusal_seconds", "The longest time for which a process has been polling for a lock in vain.", func() float64 {
		_, longest := server.Refusals().Waiting()
		return longest.Seconds()
	})
	gauge("rlfs_oldest_write_lock_seconds", "The age of the oldest write lock that is held through the mount.", func() float64 {
		return server.OldestWriteLock().Seconds()
	})
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{}))
	go func() {
		_ = (&http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute}).Serve(listener)
	}()
}
