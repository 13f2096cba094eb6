package keeper

import (
	"encoding/json"
	"errors"
	"os"
	"time"

	"github.com/rlfs/rlfs/internal/mounts"
	"github.com/rlfs/rlfs/internal/sys/abstract"
	"github.com/rlfs/rlfs/internal/sys/proc"
)

// ErrNoKeeper is the error for a mount whose keeper cannot be found.
var ErrNoKeeper = errors.New("it has no keeper")

var errNoAnswer = errors.New("its keeper does not answer: continue it, or kill it and mount again")

const statusTime = time.Second

// HasKeeper reports whether the mount has a keeper.
func HasKeeper(mount mounts.Mount) bool {
	conn, _ := connect(mount)
	return conn.Close() == nil
}

// GetStatus returns within seconds.
func GetStatus(mount mounts.Mount) (Status, error) {
	r, keeper, err := call(mount, []byte{askStatus}, statusTime)
	if errors.Is(err, errNoAnswer) || err == nil && r.Status.Keeper != keeper { // it is in another pid namespace
		r.Status.Keeper = keeper
		r.Status.Server = serverOf(keeper)
		err = nil
	}
	return r.Status, err
}

// Restart has the keeper replace the server and itself with the installed binary.
func Restart(mount mounts.Mount) error { return command(mount, []byte{askRestart}) }

// Change has the keeper replace the server with one that has further options, as -o takes them.
func Change(mount mounts.Mount, options []string) error {
	list, err := json.Marshal(convert[[]byte](options))
	if err != nil {
		return err
	}
	return command(mount, append([]byte{askChange}, list...))
}

// command sends a request that restarts the server, and waits for its result.
func command(mount mounts.Mount, request []byte) error {
	// A keeper that is stopped would otherwise act on the request whenever it is continued.
	if _, _, err := call(mount, []byte{askStatus}, 5*statusTime); err != nil {
		return err
	}
	r, _, err := call(mount, request, checkTime+drainTime+3*startTime)
	if errors.Is(err, errNoAnswer) {
		return errors.New("it is not over yet: the source may be holding up the old server; see 'rlfs status' and the log")
	}
	if err == nil && len(r.Error) > 0 {
		return errors.New(string(r.Error))
	}
	return err
}

// call sends one request, and returns the reply and the keeper's pid. It tries again if the keeper
// hangs up, as that does when it replaces itself.
func call(mount mounts.Mount, request []byte, timeout time.Duration) (r reply, keeper int, err error) {
	for deadline := time.Now().Add(timeout); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		var conn *os.File
		if conn, keeper = connect(mount); conn == nil {
			return r, 0, ErrNoKeeper
		}
		_ = conn.SetDeadline(deadline)
		_, _ = conn.Write(request)
		err = json.NewDecoder(conn).Decode(&r)
		_ = conn.Close()
		if err == nil {
			return r, keeper, nil
		}
	}
	return r, keeper, errNoAnswer
}

// connect returns a connection to the mount's keeper, or nil. Anyone can make a socket of such a
// name, so it believes only one of root's, or of the user who mounted.
func connect(mount mounts.Mount) (conn *os.File, keeper int) {
	// The list can miss a socket while others come and go.
	for range 3 {
		for _, name := range abstract.Names(socketPrefix(mount.Dev)) {
			conn, peer := abstract.DialAsOwner(name)
			if conn != nil && (peer.Uid == 0 || int(peer.Uid) == mount.UID) {
				return conn, int(peer.Pid)
			}
			_ = conn.Close()
		}
	}
	return nil, 0
}

// serverOf finds a keeper's server in /proc, for when the keeper cannot say. It returns 0 if there
// is none.
func serverOf(keeper int) int {
	for _, pid := range proc.Numbers("/proc") {
		if proc.Command(pid) != serverName {
			continue
		}
		if stat, err := proc.ReadStat(pid); err == nil && keeper != 0 && stat.Parent == keeper && stat.State != 'Z' {
			return pid
		}
	}
	return 0
}

// IsHelper reports whether a process is the server or the descriptor holder of some keeper.
func IsHelper(pid int) bool {
	name := proc.Command(pid)
	return name == serverName || name == proc.FDHolderName
}
