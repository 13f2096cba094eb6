package keeper

import (
	"fmt"
	"io"
	"os"
	"os/signal"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/daemon/recovery"
	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// drainTime is how long a server that is to retire may take over its requests.
const drainTime = 5 * time.Second

// Link is a server's end of its link to the keeper.
type Link struct {
	serverConfig
	Args     []string // of 'rlfs mount'
	Restarts int      // before this server
	// Changes are the options that remounts have added to Args, as -o takes them. Begin sets them.
	Changes []string
	// CrashReport is what earlier servers have written to standard error. Begin sets it.
	CrashReport string
	// Stop is closed when the mount is to be unmounted.
	Stop <-chan struct{}

	dir       string // if this server mounted it
	inherited statelog.Descriptors
	stateLog  *statelog.Log
	proceed   chan body
	drain     chan struct{}
	stop      func()
	settings  atomic.Pointer[Settings] // nil until it serves
}

// Linked returns nil unless this process was started as a server.
func Linked() *Link {
	l := &Link{inherited: statelog.Descriptors{}, proceed: make(chan body, 1), drain: make(chan struct{})}
	found := decode(serverVar, &l.serverConfig)
	if !found || len(os.Args) < 2 || os.Args[1] != serveWord {
		return nil
	}
	l.Args = os.Args[2:]
	setName(serverName)
	// What the Go runtime has opened is close-on-exec, and what an earlier server has left is not.
	for _, fd := range proc.Numbers("/proc/self/fd") {
		if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFD, 0); err == nil && flags&unix.FD_CLOEXEC == 0 && fd >= firstFreeFD {
			l.inherited[fd] = true
		}
	}
	stopped := make(chan struct{})
	l.Stop = stopped
	l.stop = sync.OnceFunc(func() { close(stopped) })
	go l.listen()
	go l.watchSignals(stopSignals())
	return l
}

// stopSignals returns the signals that stop a mount. A lost terminal or log reader does not.
func stopSignals() <-chan os.Signal {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, unix.SIGINT, unix.SIGTERM, unix.SIGUSR1)
	// To stop a protected command, systemd signals its daemon too. The command still has to finish writing.
	if isPrivate(os.Args) {
		signal.Ignore(unix.SIGINT, unix.SIGTERM, unix.SIGQUIT, unix.SIGABRT)
	}
	signal.Ignore(unix.SIGHUP, unix.SIGPIPE, unix.SIGTTOU)
	return signals
}

// watchSignals treats a signal to the server as one to the keeper.
func (l *Link) watchSignals(signals <-chan os.Signal) {
	<-signals
	l.send(stopping, body{})
	l.stop()
}

// listen handles the keeper's messages, for as long as the process lives.
func (l *Link) listen() {
	drainOnce := sync.OnceFunc(func() { close(l.drain) })
	for buf := make([]byte, maxMessage); ; {
		m, ok := receive(linkFD, buf, 0)
		switch {
		case !ok:
			_ = unix.Kill(0, unix.SIGKILL) // the keeper ended before it had tied the kill pipe
		case int(m.Server) != os.Getpid():
		case m.Kind == proceed:
			l.proceed <- m.body
		case m.Kind == stop:
			l.stop()
		case m.Kind == drainAndExit:
			drainOnce()
		case m.Kind == describe:
			l.send(described, body{Settings: l.settings.Load()})
		}
	}
}

func (l *Link) send(what kind, b body) {
	send(linkFD, header{Kind: what, Server: int32(os.Getpid())}, b, 0)
}

// LogFile returns a copy of the job's.
func (l *Link) LogFile() *os.File { return copyOf(logFD) }

// MetricsFile returns a copy of the job's.
func (l *Link) MetricsFile() *os.File { return copyOf(metricsFD) }

func copyOf(fd int) *os.File {
	fd, _ = unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, firstFreeFD)
	return os.NewFile(uintptr(fd), "the keeper's")
}

// Begin returns when the mount is this server's. Until then it must change nothing.
func (l *Link) Begin() (*recovery.Config, error) {
	// Once this server has a descriptor holder, whatever it opens outlasts it. So it must not get that far only to fail.
	if err := checkDescriptors(); err != nil {
		return nil, fmt.Errorf("open a descriptor: %w", err)
	}
	forked := make(chan error)
	go newFDHolder(l.Keeper, string(l.Installed)).maintain(forked)
	if err := <-forked; err != nil {
		return nil, fmt.Errorf("fork the server's descriptor holder: %w", err)
	}
	start := <-l.proceed
	l.Restarts = start.Restarts
	l.Changes = convert[string](start.Changes)
	var err error
	if l.stateLog, err = statelog.Open(stateLogFD, l.inherited); err != nil {
		return nil, err
	}
	l.stateLog.OnFull(l.Exit)
	l.CrashReport = takeStderr()
	return &recovery.Config{
		Log: l.stateLog, Daemon: l.Keeper, Faulted: isOwnFault(l.CrashReport),
		Blamed: func() { l.send(requestBlamed, body{}) },
		Mounted: func(source, dir string, dev uint64) {
			l.dir = dir
			l.send(mounted, body{Source: []byte(source), Dir: []byte(dir), Dev: dev})
			<-l.proceed
		},
	}, nil
}

// checkDescriptors fails unless this process can open as many as a takeover needs.
func checkDescriptors() error {
	const needed = 16
	for range needed {
		fd, err := unix.Open("/", unix.O_PATH|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
	}
	return nil
}

// Serving says that the mount works. drain finishes the requests that are under way.
func (l *Link) Serving(release string, settings Settings, warnings []string, drain func(deadline time.Time)) {
	if err := keepProgram(l.dir); err != nil {
		warnings = append(warnings, "the mount may not outlast its server: "+err.Error())
	}
	captureStderr()
	// However many files are open, a successor must have room to start.
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil {
		limit.Cur = limit.Max - min(64, limit.Max/4)
		_ = unix.Setrlimit(unix.RLIMIT_NOFILE, &limit)
	}
	l.settings.Store(&settings)
	l.send(serving, body{Release: release, Settings: &settings, Texts: convert[[]byte](warnings)})
	go func() {
		<-l.drain
		drain(time.Now().Add(drainTime))
		l.stateLog.Freeze()
		_ = unix.Kill(os.Getpid(), unix.SIGKILL) // an upgrade takes the path that a crash does
	}()
}

// keepProgram makes this binary the one that the descriptor holder runs after a crash. If the mount covers
// it, that is a copy: a library opens the program's path as it starts, and would wait for the mount.
func keepProgram(dir string) error {
	program, err := os.Open("/proc/self/exe")
	if err != nil {
		return nil // it may only be executed, and the keeper's descriptor stands
	}
	defer program.Close()
	fd := int(program.Fd())
	path, _ := os.Executable()
	if _, covered := mounts.Below(path, dir); covered && dir != "" {
		if fd, err = unix.MemfdCreate("rlfs", unix.MFD_CLOEXEC); err != nil {
			return err
		}
		duplicate := os.NewFile(uintptr(fd), "a copy of rlfs")
		defer duplicate.Close()
		if _, err := io.Copy(duplicate, program); err != nil {
			return err
		}
	}
	return unix.Dup3(fd, programFD, unix.O_CLOEXEC)
}

// Busy says why the mount cannot end yet.
func (l *Link) Busy(reason error) { l.send(busy, body{Texts: [][]byte{[]byte(reason.Error())}}) }

// Exit ends the server: with nil because the mount has ended, or else because it cannot serve.
func (l *Link) Exit(err error) {
	if err == nil {
		l.send(ended, body{})
		os.Exit(0)
	}
	text := []byte(err.Error())
	l.send(failed, body{Texts: [][]byte{text[:min(len(text), maxMessage/2)]}, Shortage: shortage.Is(err)})
	os.Exit(1)
}
