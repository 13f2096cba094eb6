package keeper

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"
	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
)

const (
	// maxFailedStarts is how many servers in a row may say that they cannot start, for a cause other than a shortage, before the mount is given up.
	maxFailedStarts = 10
	// A server that dies sooner than this after it began to serve, and was not killed, has not stayed up.
	shortLife = 200 * time.Millisecond
	// After quickRetries such servers in a row, each waits twice as long as the last, from firstDelay to longestDelay.
	quickRetries             = 5
	firstDelay, longestDelay = 50 * time.Millisecond, time.Second
)

var (
	errUnmounted = errors.New("the mount has ended")
	errNoHolder  = errors.New("its server and the descriptor holder have both died")
)

// GivenUpError is the end of a mount whose server cannot be kept running.
type GivenUpError struct {
	mounts.Mount
	Reason error
}

func (e GivenUpError) Error() string {
	return fmt.Sprintf("%s: the mount has ended: %v", e.Dir, e.Reason)
}

// state is what a keeper hands to the binary that replaces it.
type state struct {
	serverConfig
	Name     string    `json:"Name"` // of the process
	Link     int       `json:"Link"`
	KillPipe int       `json:"Lifeline"`
	Log      int       `json:"Log"`
	Socket   int       `json:"Socket"`
	Group    int       `json:"Group"` // of servers and descriptor holders
	Holder   int       `json:"Spare"`
	HolderOf int       `json:"SpareOf"`
	Source   []byte    `json:"Source"`
	Dir      []byte    `json:"Dir"`
	Dev      uint64    `json:"Dev"`
	Release  string    `json:"Release"`  // the server's
	Settings *Settings `json:"Settings"` // likewise, or nil if it is of release 0.2.0
	Changes  [][]byte  `json:"Changes"`  // see body
	Restarts int       `json:"Restarts"`
	Stopping bool      `json:"Stopping"`
	Signals  int       `json:"Signals"` // how many have asked it to stop
	// At a handover: the server, and the connection of whoever asked for it.
	Server int `json:"Server"`
	Client int `json:"Client"`
}

// keeper is the state of the keeper process. Only the goroutine that calls await uses it.
type keeper struct {
	state
	events
	log       *slog.Logger
	newLogger func(Logging) *slog.Logger
	server    server
	// These count the latest servers in a row that did not stay up, and that could not start.
	shortLived, failedStarts int
}

// Run mounts, and returns when the mount has ended.
func Run(job Job, newLogger func(Logging, *os.File) *slog.Logger) error {
	k := &keeper{state: state{serverConfig: serverConfig{Logging: job.Logging, Keeper: os.Getpid()}, Socket: -1}}
	k.openLog(newLogger, job.Log)
	k.subscribe()
	if err := k.startFirst(job); err != nil {
		return fmt.Errorf("start the server: %w", err)
	}
	_ = os.Chdir("/") // so as to keep no other filesystem busy
	k.watchLink()
	err := k.await(forever, k.server.startedOrDead)
	if err == nil && k.server.servingSince.IsZero() {
		return k.failFirst()
	}
	if err == nil {
		job.Ready(k.server.warnings)
		k.log.Info("mounted", "source", string(k.Source), "dir", string(k.Dir), "pid", os.Getpid())
		notifySystemd(daemon.SdNotifyReady)
		err = k.supervise()
	}
	return k.end(err)
}

func (k *keeper) openLog(newLogger func(Logging, *os.File) *slog.Logger, file *os.File) {
	k.newLogger = func(logging Logging) *slog.Logger { return newLogger(logging, file) }
	k.log = k.newLogger(k.Logging)
}

// startFirst starts the first server, in a process group of its own. It then arms the kill pipe:
// when the keeper's end of that closes, the kernel sends SIGKILL to the whole group.
func (k *keeper) startFirst(job Job) error {
	installed, err := installedPath()
	if err != nil {
		return err
	}
	k.Installed = []byte(installed)
	var killPipe [2]int
	link, errLink := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	memory, errMemory := unix.MemfdCreate("rlfs-state", unix.MFD_CLOEXEC)
	program, errProgram := unix.Open("/proc/self/exe", unix.O_PATH|unix.O_CLOEXEC, 0)
	errPipe := unix.Pipe2(killPipe[:], unix.O_CLOEXEC)
	errSubreaper := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
	err = errors.Join(errLink, errMemory, errProgram, errPipe, errSubreaper)
	if err != nil {
		return err
	}
	k.Link = link[0]
	k.KillPipe = killPipe[1]
	k.Log = int(job.Log.Fd())
	files := []uintptr{
		0, 1, 2, linkFD: uintptr(link[1]), killPipeFD: uintptr(killPipe[0]), stateLogFD: uintptr(memory), programFD: uintptr(program),
		logFD: uintptr(k.Log), metricsFD: uintptr(program), // a stand-in
	}
	if job.Metrics != nil {
		defer job.Metrics.Close()
		files[metricsFD] = job.Metrics.Fd()
	}
	_ = os.Unsetenv(serverVar)
	k.Group, err = syscall.ForkExec("/proc/self/exe", append([]string{os.Args[0], serveWord}, job.Args...), &syscall.ProcAttr{
		Env: append(os.Environ(), encode(serverVar, k.serverConfig)), Files: files, Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	if err != nil {
		return err
	}
	k.server = server{pid: k.Group}
	for _, setting := range [][2]int{{unix.F_SETOWN, -k.Group}, {unix.F_SETSIG, int(unix.SIGKILL)}, {unix.F_SETFL, unix.O_ASYNC}} {
		if _, err := unix.FcntlInt(uintptr(killPipe[0]), setting[0], setting[1]); err != nil {
			return err
		}
	}
	for _, serversEnd := range []int{link[1], killPipe[0], memory, program} {
		_ = unix.Close(serversEnd)
	}
	return nil
}

// failFirst clears up after a first server that never served, and returns why it did not.
func (k *keeper) failFirst() error {
	err := k.awaitServerEnd()
	k.killAll()
	switch {
	case err != nil:
		return err
	case k.server.failure != "":
		return errors.New(k.server.failure)
	case k.Dev == 0:
		return fmt.Errorf("the server ended before it had mounted: %s", k.server.cause())
	}
	return k.giveUp(fmt.Errorf("its first server ended at once: %s", k.server.cause()))
}

// supervise is the keeper's main loop. It returns why the mount can be kept no longer.
func (k *keeper) supervise() (err error) {
	k.publish()
	go k.accept()
	for err == nil {
		switch {
		case k.server.dead:
			err = k.replaceDeadServer()
		case k.client != nil && k.client.changes != nil:
			err = k.reconfigure()
		case k.client != nil:
			err = k.upgrade()
		case k.server.holderReplaced && !k.server.servingSince.IsZero():
			// A descriptor holder that was forked so late has the server's mappings, and would keep their tables in use.
			k.log.Warn("the server's descriptor holder has died: restarting both", "dir", string(k.Dir))
			if err = k.drainServer(); err == nil {
				err = k.startSuccessor(runSame)
			}
		default:
			err = k.handleNextEvent(nil)
		}
	}
	return err
}

// replaceDeadServer starts another server in place of a dead one. The mount's locks would end with it, so it
// waits out any shortage, and gives up only on a server that can never start.
func (k *keeper) replaceDeadServer() error {
	if err := k.awaitServerEnd(); err != nil {
		return err
	}
	s := &k.server
	k.shortLived++
	if !s.servingSince.IsZero() && (s.killed() || time.Since(s.servingSince) > shortLife) {
		k.shortLived = 0
	}
	k.failedStarts++
	if !s.cannotStart {
		k.failedStarts = 0
	}
	if k.failedStarts >= maxFailedStarts {
		return k.giveUp(fmt.Errorf("%d servers in a row could not start; the last: %s", k.failedStarts, s.cause()))
	}

	delay := retryDelay(k.shortLived)
	if delay == 0 {
		k.log.Error("the server has died: restarting it", "dir", string(k.Dir), "server", s.pid, "cause", s.cause())
	} else if delay < longestDelay || k.shortLived%60 == 0 {
		k.log.Error("servers cannot stay up, as when processes, memory or descriptors are short: programs wait, and keep their locks",
			"dir", string(k.Dir), "tries", k.shortLived, "next", delay, "cause", s.cause())
	}
	if err := k.await(delay, func() bool { return false }); err != nil {
		return err
	}
	return k.startSuccessor(runSame)
}

// retryDelay returns the pause before the next server, after so many in a row have not stayed up.
func retryDelay(shortLived int) time.Duration {
	if shortLived <= quickRetries {
		return 0
	}
	doublings := min(shortLived-quickRetries-1, 16)
	return min(firstDelay<<doublings, longestDelay)
}

// startSuccessor has the descriptor holder start a server, by the signal that says which binary. It
// returns when that exists or has failed to.
func (k *keeper) startSuccessor(binary unix.Signal) error {
	k.server = server{}
	k.Restarts++
	k.signal(k.Holder, unix.SIGCONT)
	k.signal(k.Holder, binary)
	exists := func() bool { return k.server.pid != 0 || k.server.dead }
	for !exists() {
		hasHolder := k.signal(k.Holder, 0)
		if !hasHolder {
			return k.giveUp(errNoHolder)
		}
		if err := k.await(100*time.Millisecond, exists); err != nil {
			return err
		}
	}
	return nil
}

// signal sends a signal, and reports whether the process is there. A pid that has passed to a
// process outside the servers' group is not.
func (k *keeper) signal(pid int, signal unix.Signal) bool {
	group, err := unix.Getpgid(pid)
	return pid > 0 && err == nil && group == k.Group && unix.Kill(pid, signal) == nil
}

func (k *keeper) giveUp(reason error) error {
	return GivenUpError{mounts.Mount{Source: string(k.Source), Dir: string(k.Dir), Dev: k.Dev, UID: os.Getuid()}, reason}
}

// killAll ends the server and its holder. That closes the mount's device, at which the kernel fails
// whatever waits for it.
func (k *keeper) killAll() {
	_ = unix.Close(k.KillPipe)
	for began := time.Now(); time.Since(began) < time.Second; time.Sleep(200 * time.Microsecond) {
		if _, err := unix.Wait4(-k.Group, nil, unix.WNOHANG, nil); err == unix.ECHILD {
			return
		}
	}
}

// end clears up, and returns the keeper's result. An unmount is no error.
func (k *keeper) end(err error) error {
	k.killAll()
	if errors.Is(err, errUnmounted) {
		k.log.Info("unmounted", "dir", string(k.Dir))
		return nil
	}
	if given := (GivenUpError{}); errors.As(err, &given) {
		k.log.Error("the mount has ended", "dir", given.Dir, "reason", given.Reason.Error())
	}
	return err
}
