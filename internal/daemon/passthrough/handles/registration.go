package handles

import (
	"cmp"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/crash"
	"github.com/rlfs/rlfs/internal/sys/shortage"
)

// With passthrough a program can still write after the whole daemon has died. So the descriptions that
// hold its locks in the kernel have to outlast the daemon too. The kernel keeps each description that is
// registered as a backing file until the mount's last file is closed (fuse_backing_files_free, called
// from fuse_conn_put in fs/fuse/inode.c). A registration that no open names does nothing else.

// A Registration is the backing id of such a description. Its zero value is none.
type Registration int32

// needlessRegistration stands for a description that needs no registration, or can never get one.
const needlessRegistration Registration = -1

// Register makes a description, with its locks, last as long as the mount if the daemon dies. It fails
// only in a shortage.
func (t *Table) Register(fd int) (Registration, error) {
	if !t.UsesPassthrough() {
		return needlessRegistration, nil
	}
	id, err := t.config.Kernel.OpenBacking(fd)
	if shortage.Is(err) {
		return 0, fmt.Errorf("make a kernel lock outlast the daemon: %w", err)
	}
	if err != nil {
		return needlessRegistration, nil // the file cannot pass through either
	}
	t.config.Recorder.Registered(Registration(id))
	return Registration(id), nil
}

// Unregister undoes Register.
func (t *Table) Unregister(registration Registration) {
	if registration > 0 {
		t.config.Kernel.CloseBacking(int32(registration))
		t.config.Recorder.Unregistered(registration)
	}
}

// UsesPassthrough reports whether files pass through. The kernel's INIT must have been answered.
func (t *Table) UsesPassthrough() bool {
	t.probeOnce.Do(func() {
		if !t.config.Passthrough {
			return
		}
		keepsLocks, err := t.probeRegistration()
		// A shortage proves nothing, and each open then finds out for itself.
		t.hasPassthrough = shortage.Is(err) || err == nil && (keepsLocks || !t.config.MirrorsLocks)
		if err == nil && !t.hasPassthrough {
			t.config.Log.Warn("passthrough is off: on this kernel, programs could go on writing after a dead daemon's kernel locks had gone",
				"cure", "if no program uses the source directly, mount with --mirror=off")
		}
	})
	return t.hasPassthrough
}

// probeRegistration tries a registration on a file of its own, since Linux does not promise to keep more than a backing
// file's path. It fails where the kernel does not let this daemon use passthrough.
func (t *Table) probeRegistration() (keepsLocks bool, err error) {
	observer, err := unix.MemfdCreate("rlfs", unix.MFD_CLOEXEC)
	if err != nil {
		return false, err
	}
	defer unix.Close(observer)
	holder, err := t.config.Source.Reopen(observer, unix.O_RDWR)
	if err != nil {
		return false, err
	}
	lock := unix.Flock_t{Type: unix.F_WRLCK}
	lockErr := unix.FcntlFlock(uintptr(holder), unix.F_OFD_SETLK, &lock)
	id, err := t.config.Kernel.OpenBacking(holder)
	_ = unix.Close(holder)
	if err != nil {
		return false, err
	}
	defer t.config.Kernel.CloseBacking(id)
	queryErr := unix.FcntlFlock(uintptr(observer), unix.F_OFD_GETLK, &lock)
	return lock.Type == unix.F_WRLCK && !crash.Planted("registrations keep no lock"), cmp.Or(lockErr, queryErr)
}
