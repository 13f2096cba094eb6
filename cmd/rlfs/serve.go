package main

import (
	"log/slog"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/fs"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/shm"
)

// serve is the life of a keeper's server. It returns when the mount has ended, or cannot be served.
func serve(link *keeper.Link) error {
	m := newMountFlags()
	cmd := m.command()
	widenSwitches(cmd)
	if err := cmd.ParseFlags(link.Args); err != nil {
		return err
	} else if err := m.interpret(cmd.Flags(), cmd.Flags().Args()); err != nil {
		return err
	}
	raiseFileLimit()
	tenure, err := link.Begin()
	if err != nil {
		return err
	}
	log := newLogger(link.Logging, link.LogFile())
	m.options.Logger = log
	var metrics *metricsServer
	if m.metrics != "" {
		metrics = newMetrics(&m.options)
	}
	server, err := fs.Kept(m.options, tenure)
	if err != nil {
		return err
	}
	if metrics != nil {
		metrics.serve(link.MetricsFile(), server.Server, link.Restarts)
	}
	_ = os.Chdir("/") // so as to keep no other filesystem busy
	link.Serving(version, server.Warnings(), server.Drain)
	if link.Restarts == 0 {
		go collectAll()
	}
	select {
	case <-server.Done():
	case <-link.Stop:
		stop(server.Server, log)
	}
	return nil
}

// raiseFileLimit matters because each file that is open on the mount is open in the server.
func raiseFileLimit() {
	data, _ := os.ReadFile("/proc/sys/fs/nr_open")
	if most, err := strconv.ParseUint(strings.TrimSpace(string(data)), 10, 64); err == nil {
		// Without CAP_SYS_RESOURCE this fails, and the hard limit stands.
		_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &unix.Rlimit{Cur: most, Max: most})
	}
}

// collectAll removes the tables that earlier daemons and programs left.
func collectAll() {
	keys, _ := tableKeys()
	for _, key := range keys {
		if !shm.InUse(key) {
			_, _ = shm.Collect(key, false)
		}
	}
}

// stop unmounts. A busy mount over its own source stays until it is free: to
// detach it would let newcomers at the files beneath, past the locks still held.
func stop(server *fs.Server, log *slog.Logger) {
	err := server.Unmount(false)
	if err != nil {
		log.Warn("the mount will end when it is free; signal again to end the daemon now", "reason", err.Error())
		if server.Source() != server.Dir() {
			err = server.Unmount(true)
		}
	}
	for cost := time.Duration(0); err != nil; {
		select {
		case <-server.Done():
			return
		case <-time.After(max(250*time.Millisecond, 20*cost)): // each try looks at every process
		}
		began := time.Now()
		err = server.Unmount(false)
		cost = min(time.Since(began), 250*time.Millisecond)
	}
	<-server.Done()
}
