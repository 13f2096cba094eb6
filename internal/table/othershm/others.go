package othershm

import (
	"context"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
	"github.com/rlfs/rlfs/internal/sys/proc"
	"github.com/rlfs/rlfs/internal/table/live"
)

// This file has the markers of those who lock a file by other means than the library.

// SetForMount marks all the files below a mount's source, of which root is any descriptor. It
// returns the descriptor that keeps the marker, or nil if the source cannot be marked.
func SetForMount(root int, mirrored bool) *os.File {
	fd, err := unix.Open(proc.FDPath(root), unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil
	}
	if err := live.Set(fd, unix.F_RDLCK, zoneOf(ownShm(), mirrored).offsetOf(wholeTree), 1); err != nil {
		_ = unix.Close(fd)
		return nil
	}
	return os.NewFile(uintptr(fd), "directory marker")
}

// SetWithoutTable is Set for a process that takes only kernel locks, because it may not use the
// file's table. The marker lasts until every copy of the descriptors is closed.
func SetWithoutTable(ctx context.Context, file backing.File) (fds []int, err error) {
	m, err := setAndSearch(ctx, File{File: file}, zoneOf(noShm, true))
	if err == errOthersDoNotMirror {
		err = fmt.Errorf("a program locks this file in a table that only its writers may use: have that program mirror its locks: %w", unix.ENOLCK)
	}
	if err != nil {
		return nil, err
	}
	defer m.Release()
	var copies Handover
	if err := copies.Add(m); err != nil {
		copies.Close()
		return nil, err
	}
	return copies.FDs(), nil
}
