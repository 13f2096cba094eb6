package othershm

import (
	"context"
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/rlfs/rlfs/internal/sys/backing"
)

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
