package main

import (
	"fmt"
	"os"
	"runtime/debug"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon"
	"github.com/rlfs/rlfs/internal/keeper"
	"github.com/rlfs/rlfs/shm"
)

// serve is the life of a keeper's server. It returns when the mount has ended, or cannot be served.
func serve(link *keeper.Link) (err error) {
	defer func() {
		// The keeper gives up only on a server that says that it cannot start.
		if fault := recover(); fault != nil {
			err = fmt.Errorf("panic: %v\n%s", fault, debug.Stack())
		}
	}()
	m := newMountFlags()
	cmd := m.command()
	widenSwitches(cmd)
	if err := cmd.ParseFlags(link.Args); err != nil {
		return err
	}
	if err := m.interpret(cmd.Flags(), cmd.Flags().Args()); err != nil {
		return err
	}
	raiseLimits()
	recovery, err := link.Begin()
	if err != nil {
		return err
	}
	if err := m.applyChanges(cmd.Flags(), link.Changes); err != nil {
		return err
	}
	link.Level, err = parseLevel(m.logLevel)
	if err != nil {
		return err
	}
	log := newLogger(link.Logging, link.LogFile())
	if link.CrashReport != "" {
		log.Error("an earlier server left this on its standard error", "text", link.CrashReport)
	}
	m.options.Logger = log
	var metrics *metricsServer
	if m.metrics != "" {
		metrics = newMetrics(&m.options)
	}
	server, err := daemon.Serve(m.options, recovery)
	if err != nil {
		return err
	}
	if metrics != nil {
		metrics.serve(link.MetricsFile(), server, link.Restarts)
	}
	_ = os.Chdir("/") // so as to keep no other filesystem busy
	settings := keeper.Settings{Passthrough: server.Passthrough(), Level: link.Level}
	for _, option := range m.ownOptions() {
		settings.Options = append(settings.Options, []byte(option))
	}
	link.Serving(buildVersion(), settings, server.Warnings(), server.Drain)
	if link.Restarts == 0 {
		go collectAll()
	}
	select {
	case <-server.Done():
	case <-link.Stop:
		server.Stop(func(reason error) {
			log.Warn("the mount will end when it is free; signal again to end the daemon now", "reason", reason.Error())
			link.Busy(reason)
		})
	}
	return nil
}

// raiseLimits matters because each file that is open on the mount is open in the server, which may also do its writes.
func raiseLimits() {
	var size unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_FSIZE, &size) == nil {
		size.Cur = size.Max
		_ = unix.Setrlimit(unix.RLIMIT_FSIZE, &size)
	}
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
