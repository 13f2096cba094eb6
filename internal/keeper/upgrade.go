package keeper

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/statelog"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

const (
	// CheckFlag makes rlfs print CheckAnswer, if it is the only argument.
	CheckFlag   = "--state-versions"
	checkPrefix = "rlfs reads state versions:"

	checkTime = 10 * time.Second
	startTime = 30 * time.Second
)

// CheckAnswer is what a binary prints for CheckFlag. It names every version that the binary reads,
// since an older keeper looks for its own among them.
func CheckAnswer() string {
	answer := checkPrefix
	for version := statelog.FirstVersion; version <= statelog.Version; version++ {
		answer += fmt.Sprint(" ", version)
	}
	return answer + "\n"
}

// A refusal is why an upgrade was given up, with the mount none the worse.
type refusal struct{ error }

// upgrade answers the client. If all goes well, it does so as the new binary.
func (k *keeper) upgrade() error {
	err := k.replaceServer()
	if err == nil {
		err = k.replaceSelf()
	}
	answer(k.client.conn, reply{Error: []byte(err.Error())})
	k.client = nil
	if errors.As(err, &refusal{}) {
		k.log.Error("restart failed", "dir", string(k.Dir), "reason", err.Error())
		return nil
	}
	return err
}

// replaceServer checks the installed binary while the old server still serves, and then makes it
// the server.
func (k *keeper) replaceServer() error {
	refuse := func(why string) error {
		return refusal{fmt.Errorf("%s %s; the old binary goes on serving", k.Installed, why)}
	}
	checked := make(chan string, 1)
	path := string(k.Installed)
	mount := mounts.Mount{Dir: string(k.Dir), Dev: k.Dev}
	oldest := statelog.FirstVersion
	if len(k.Changes) > 0 {
		oldest = 2 // a binary that reads only version 1 would go back to the first options without a word
	}
	go func() { checked <- check(path, mount, oldest) }()
	for began := time.Now(); len(checked) == 0; {
		if time.Since(began) > checkTime+time.Second {
			return refuse("cannot be read in time")
		}
		if err := k.await(2*time.Millisecond, func() bool { return k.server.dead }); err != nil {
			return err
		}
		if k.server.dead {
			if err := k.replaceDeadServer(); err != nil {
				return err
			}
		}
	}
	if fault := <-checked; fault != "" {
		return refuse(fault)
	}
	k.log.Info("restarting", "dir", string(k.Dir), "cause", "rlfs restart", "program", string(k.Installed))
	cause, err := k.trySuccessor(runInstalled, func() {})
	if err == nil && cause != "" {
		return refuse("did not take over: " + cause)
	}
	return err
}

// trySuccessor replaces the server. If the new one does not come to serve, it
// calls undo, starts the last binary that has served, and returns the cause.
func (k *keeper) trySuccessor(binary unix.Signal, undo func()) (cause string, err error) {
	if err := k.drainServer(); err != nil {
		return "", err
	}
	if err := k.startSuccessor(binary); err != nil {
		return "", err
	}
	if err := k.await(startTime, k.server.startedOrDead); err != nil || !k.server.servingSince.IsZero() {
		return "", err
	}

	if !k.server.dead {
		k.server.failure = "it was not ready in " + startTime.String()
	}
	if err := k.awaitServerEnd(); err != nil {
		return "", err
	}
	cause = k.server.cause()
	undo()
	if err := k.startSuccessor(runSame); err != nil {
		return "", err
	}
	return cause, k.await(startTime, k.server.startedOrDead)
}

// drainServer ends the server, after it has finished its requests if it will.
func (k *keeper) drainServer() error {
	k.send(drainAndExit)
	k.signal(k.server.pid, unix.SIGCONT)
	if err := k.await(drainTime+time.Second, func() bool { return k.server.dead }); err != nil {
		return err
	}
	return k.awaitServerEnd()
}

// replaceSelf executes the binary that the new server runs.
func (k *keeper) replaceSelf() error {
	// A signal that has been caught and not handled would be lost in the exec.
	for len(k.signals) > 0 {
		if err := k.handleNextEvent(nil); err != nil {
			return err
		}
	}
	if k.forcedStop != nil {
		return refusal{errors.New("the mount is being stopped")}
	}
	k.Server = k.server.pid
	k.Client = int(k.client.conn.Fd())
	k.Name = proc.Command(proc.PIDInProc(os.Getpid()))
	k.setDescriptorFlags(0)
	defer k.setDescriptorFlags(unix.FD_CLOEXEC)
	err := unix.Exec(fmt.Sprintf("/proc/%d/exe", proc.PIDInProc(k.Server)), os.Args, append(os.Environ(), encode(keeperVar, k.state)))
	return refusal{fmt.Errorf("the server is the new one, but the keeper could not be replaced: %w: try again", err)}
}

// setDescriptorFlags says whether the keeper's descriptors outlast an exec.
func (k *keeper) setDescriptorFlags(flags int) {
	for _, fd := range []int{k.Link, k.KillPipe, k.Log, k.Socket, k.Client} {
		_, _ = unix.FcntlInt(uintptr(fd), unix.F_SETFD, flags)
	}
}

// Resumed returns nil unless this process is a keeper that has just replaced itself.
// The function is then the rest of [Run]. It calls ready once it has a log.
func Resumed() func(logger func(Logging, *os.File) *slog.Logger, ready func()) error {
	k := &keeper{}
	found := decode(keeperVar, &k.state)
	// A child of the keeper inherits the variable, and has another pid.
	if !found || k.Keeper != os.Getpid() {
		return nil
	}
	k.subscribe()
	return func(logger func(Logging, *os.File) *slog.Logger, ready func()) error {
		_ = os.Unsetenv(keeperVar)
		setName(k.Name)
		k.setDescriptorFlags(unix.FD_CLOEXEC)
		k.openLog(logger, copyOf(k.Log))
		ready()
		k.server = server{pid: k.Server, servingSince: time.Now()}
		k.server.dead = proc.CanNoLongerAct(k.Server)
		k.watchLink()
		if k.Stopping {
			announceStop()
		}
		if err := k.learnSettings(); err != nil {
			return k.end(err)
		}
		k.log.Info("restarted", "dir", string(k.Dir), "version", k.Release)
		answer(os.NewFile(uintptr(k.Client), "client"), reply{})
		return k.end(k.supervise())
	}
}
